"""statsmodels' ``MixedLM``, translated to random terms."""
