"""This package takes a *series*, an ``ar1`` term over many times, out of a problem."""
