"""The questions that follow a fit: checks, comparisons, resampling and influence."""
