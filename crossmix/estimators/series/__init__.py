"""This package fits models whose lead has an ``ar1`` term over many times: a *series*."""
