"""What users of statsmodels and lme4 expect of results."""
