"""Degrees of freedom for the tests of a linear model."""
