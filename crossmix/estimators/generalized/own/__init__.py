"""Estimating a family's own parameters, such as a shape or thresholds, beside the variances."""
