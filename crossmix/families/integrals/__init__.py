"""The compiled likelihoods of single rows, and their integrals over a normal error."""
