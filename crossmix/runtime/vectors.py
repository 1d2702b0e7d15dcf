"""What a kernel can do with a *vector*, which holds eight doubles, its *lanes*, as one value.

The compiler will not keep a short row of an array in a register across a loop that gathers. With an
explicit vector type it must, and it splits the vector on narrower machines.

The four operators work lane by lane on two vectors, or on a vector and a number. A position in an
array counts doubles in C order, whatever the array's shape. Only a kernel can call these functions,
whose code is in ``runtime.compiler``.
"""

from typing import Any

from crossmix.runtime.jit import Deferred


def _named(name: str) -> Any:
    """Return the compiler's function of this name."""
    return Deferred(lambda compiling: compiling.vector_function(name))


def polynomial(coefficients: list[float]) -> Any:
    """Return a polynomial of vectors. The coefficients start at the constant."""
    return Deferred(lambda compiling: compiling.polynomial(coefficients))


zeros = _named("zeros")  # zeros()
lane_numbers = _named("lane_numbers")  # lane_numbers() is 0, 1, ..., 7.
load = _named("load")  # load(array, position)
store = _named("store")  # store(array, position, vector)
prefetch = _named("prefetch")  # prefetch(array, position) asks the CPU for that cache line early.
or_one = _named("or_one")  # or_one(array, position) is a number: one if the array is empty or None.
plus_times = _named("plus_times")  # plus_times(base, number, vector) is base + number * vector.

# These two are polynomials good to about 1e-14. The C library's take one number at a time, and are
# several times slower. log is for positive numbers only.
exp, log = _named("exp"), _named("log")
sqrt, absolute = _named("sqrt"), _named("absolute")
maximum, minimum = _named("maximum"), _named("minimum")  # A NaN in the first is kept.
choose = _named("choose")  # choose(test, if_positive, otherwise)
lane_sum, largest = _named("lane_sum"), _named("largest")  # These take a vector to a number.
