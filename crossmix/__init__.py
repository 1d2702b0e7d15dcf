"""Regression with crossed random effects, in time linear in the rows."""
