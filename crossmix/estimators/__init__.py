"""The estimators: loops around a solver. Arrays in, a frozen dataclass out."""
