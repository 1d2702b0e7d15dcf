"""Linear models with a model for the residual variance, or with low-rank interactions."""
