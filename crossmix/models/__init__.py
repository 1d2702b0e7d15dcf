"""The entry points: they check the input, and pick an estimator and a solver."""
