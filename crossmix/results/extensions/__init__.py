"""What a linear model with a dispersion or low-rank interactions gives besides."""
