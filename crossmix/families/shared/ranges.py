"""Refusing a response that a family cannot have, and naming a family that can."""

import numpy as np

from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array

_WHOLE = 1e-8  # A count may be this far from a whole number, as after a product of decimals.


def are_fractional(values: Array) -> Array:
    """Say whether each value is further from a whole number than rounding would put it."""
    return np.abs(values - np.rint(values, dtype=float)) > _WHOLE


def other_family(values: Array) -> str:
    """Return a sentence that names a family which takes all these values."""
    if (values < 0).any():
        return "For a response that can be negative, use crossmix.gls."
    if not are_fractional(values).any():
        return (
            "For counts, use family='poisson' or 'negative_binomial', and for ratings, "
            "crossmix.ordinal."
        )
    if (values == 0).any():
        return "For amounts that can be zero, use family='tweedie' with var_power=1.5."
    return "For positive amounts, use family='gamma'."


def refuse(code: str, values: Array, wrong: Array, rule: str) -> None:
    """Raise a ``DataError`` that shows the first of the values that are ``wrong``, if there is one.
    ``rule`` says what the family takes."""
    if wrong.any():
        advice = f" {other_family(values)}" if values.ndim == 1 else ""
        raise DataError(f"The response {code!r} holds {values[wrong][0].item()!r}. {rule}{advice}")


def check_counts(code: str, values: Array) -> None:
    """Raise a ``DataError`` unless all values of the response are whole and not negative."""
    rule = "Counts are whole and not negative. For a rate, add offset(np.log(exposure))."
    refuse(code, values, (values < 0) | are_fractional(values), rule)
