"""How much a row or a level moves a fit, with the variances held."""
