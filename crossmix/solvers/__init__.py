"""The penalized weighted least squares problem, by backfitting or by factorization."""
