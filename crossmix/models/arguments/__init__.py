"""Reading and checking the arguments of the models and of their ``fit``."""
