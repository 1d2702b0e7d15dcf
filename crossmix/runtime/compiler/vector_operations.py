"""The code of the operators and the elementary functions of ``runtime.vectors``.

A *lane* is one of a vector's eight numbers. Functions that take a ``builder`` run at compile time,
and emit LLVM code through it.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from crossmix.runtime.arrays import LANES
from crossmix.runtime.compiler.vector_type import DOUBLES, VECTOR, Vector, in_every_lane

_BITS = ir.VectorType(ir.IntType(64), LANES)  # A vector's doubles, read as 64-bit integers.
_FUSED = ["contract"]  # Lets the compiler fuse a multiplication and an addition into one step.
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023  # The layout of an IEEE 754 double.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # Adding it leaves a whole number in the lowest bits.
_LARGEST_EXPONENT = 708.0  # Within plus or minus this, exp neither overflows nor underflows.
# The leading bits of log(2), so few that its whole multiples are exact.
_LOG_TWO_HEAD = round(math.log(2) * 2**32) / 2**32
_LOG_TWO_TAIL = math.log(2) - _LOG_TWO_HEAD  # The rest of log(2).
# The Taylor series of exp, with enough terms for an accuracy of 1e-14.
_EXP_SERIES = [1 / math.factorial(power) for power in range(12)]
# The series of 2 atanh(r) / r in powers of r^2, likewise.
_ATANH_SERIES = [2 / (2 * power + 1) for power in range(9)]


def _constant(value: float) -> Any:
    """Return a constant vector with this double in every lane."""
    return ir.Constant(DOUBLES, [float(value)] * LANES)


def _whole(value: int) -> Any:
    """Return a constant vector with this 64-bit integer in every lane."""
    return ir.Constant(_BITS, [int(value)] * LANES)


def _bits_of(value: float) -> int:
    """Return the integer that has the same bits as this double."""
    return int(np.float64(value).view(np.int64))


def _define(build: Callable[..., Any], *functions: Any, result: Any = VECTOR) -> None:
    """Register ``functions`` with numba, so that kernels can call them on vectors.

    ``build`` emits their code. It takes the builder and the operands, after any operand that is a
    number has been made a vector.
    """
    count = build.__code__.co_argcount - 1

    def kind(*operands: Any) -> Any:
        """Return the result's type if the operands are vectors and numbers, but not all numbers."""
        fits = all(each == VECTOR or isinstance(each, types.Number) for each in operands)
        return result if fits and VECTOR in operands else None

    typers: list[Any] = [lambda a: kind(a), lambda a, b: kind(a, b), lambda a, b, c: kind(a, b, c)]

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Make each operand a vector, and emit the operation."""
        operands = [
            value
            if own == VECTOR
            else in_every_lane(builder, context.cast(builder, value, own, types.float64))
            for value, own in zip(args, signature.args, strict=True)
        ]
        return build(builder, *operands)

    for function in functions:
        type_callable(function)(lambda _: typers[count - 1])
        for kinds in np.ndindex(*[2] * count):
            if not all(kinds):
                lower_builtin(function, *[(Vector, types.Number)[k] for k in kinds])(lower)


def _on_vectors(build: Callable[..., Any], result: Any = VECTOR) -> Any:
    """Return a new function of vectors, for kernels only, whose code is emitted by ``build``."""

    def function(*_: Any) -> None:
        raise NotImplementedError("Only a compiled kernel can call this.")

    _define(build, function, result=result)
    return function


def _plus_product(builder: Any, base: Any, first: Any, second: Any) -> Any:
    """Emit base + first * second, which the compiler may fuse into one step."""
    return builder.fadd(base, builder.fmul(first, second, flags=_FUSED), flags=_FUSED)


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Emit the polynomial in x with these coefficients, from the constant up.

    Horner's rule is applied to the even and the odd powers apart, which can then run side by side.
    """
    square, halves = builder.fmul(x, x), []
    for part in coefficients[::2], coefficients[1::2]:
        total = _constant(part[-1])
        for coefficient in reversed(part[:-1]):
            total = _plus_product(builder, _constant(coefficient), total, square)
        halves.append(total)
    return _plus_product(builder, halves[0], halves[1], x)


def _maximum(builder: Any, first: Any, second: Any) -> Any:
    """Emit the larger of two vectors in each lane. If either is NaN, the first is taken."""
    return builder.select(builder.fcmp_ordered("<", first, second), second, first)


def _minimum(builder: Any, first: Any, second: Any) -> Any:
    """Emit the smaller of two vectors in each lane. If either is NaN, the first is taken."""
    return builder.select(builder.fcmp_ordered(">", first, second), second, first)


def _choose(builder: Any, test: Any, if_positive: Any, otherwise: Any) -> Any:
    """Emit ``if_positive`` in the lanes where ``test`` is positive, and ``otherwise`` elsewhere."""
    return builder.select(builder.fcmp_ordered(">", test, _constant(0)), if_positive, otherwise)


def _exp(builder: Any, x: Any) -> Any:
    """Emit exp(x) as 2^k exp(r), with k whole and r within log(2) / 2 of zero.

    x is first clipped to plus or minus ``_LARGEST_EXPONENT``.
    """
    x = _maximum(builder, x, _constant(-_LARGEST_EXPONENT))
    x = _minimum(builder, x, _constant(_LARGEST_EXPONENT))
    rounded = _plus_product(builder, _constant(_ROUNDER), x, _constant(1 / math.log(2)))
    k = builder.fsub(rounded, _constant(_ROUNDER))
    for part in _LOG_TWO_HEAD, _LOG_TWO_TAIL:
        x = _plus_product(builder, x, k, _constant(-part))
    exponent = builder.add(builder.bitcast(rounded, _BITS), _whole(_EXPONENT_BIAS))
    power = builder.bitcast(builder.shl(exponent, _whole(_MANTISSA_BITS)), DOUBLES)
    return builder.fmul(_polynomial(builder, _EXP_SERIES, x), power)


def _log(builder: Any, x: Any) -> Any:
    """Emit log(x) as k log(2) + 2 atanh((m - 1) / (m + 1)).

    Here x = 2^k m, with k whole and m between 1 / sqrt(2) and sqrt(2).
    """
    lowest, one = _bits_of(math.sqrt(0.5)), _constant(1)
    bits = builder.add(builder.bitcast(x, _BITS), _whole(_bits_of(1.0) - lowest))
    exponent = builder.add(builder.lshr(bits, _whole(_MANTISSA_BITS)), _whole(_bits_of(_ROUNDER)))
    k = builder.fsub(builder.bitcast(exponent, DOUBLES), _constant(_ROUNDER + _EXPONENT_BIAS))
    fraction = builder.and_(bits, _whole(2**_MANTISSA_BITS - 1))
    m = builder.bitcast(builder.add(fraction, _whole(lowest)), DOUBLES)
    ratio = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    series = _polynomial(builder, _ATANH_SERIES, builder.fmul(ratio, ratio))
    found = _plus_product(builder, builder.fsub(x, x), ratio, series)  # x - x keeps a NaN.
    return _plus_product(builder, found, k, _constant(math.log(2)))


def _built_in(name: str) -> Callable[..., Any]:
    """Return a ``build`` function that applies LLVM's own function of this name to each lane."""

    def build(builder: Any, x: Any) -> Any:
        kind, full_name = ir.FunctionType(DOUBLES, [DOUBLES]), f"llvm.{name}.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [x])

    return build


def _across_lanes(combine: Callable[..., Any]) -> Any:
    """Return a function for kernels that reduces a vector to a number, by combining halves."""

    def build(builder: Any, x: Any) -> Any:
        number, length = ir.IntType(32), LANES
        while length := length // 2:
            masks = (list(range(first, first + length)) for first in (0, length))
            halves = (ir.Constant(ir.VectorType(number, length), mask) for mask in masks)
            x = combine(builder, *(builder.shuffle_vector(x, x, half) for half in halves))
        return builder.extract_element(x, number(0))

    return _on_vectors(build, types.float64)


def polynomial(coefficients: list[float]) -> Any:
    """Return a polynomial of vectors for kernels. The coefficients start at the constant."""
    return _on_vectors(lambda builder, x: _polynomial(builder, coefficients, x))


def _lane_numbers(_: Any) -> Any:
    """Define ``lane_numbers()``, which returns the vector 0, 1, ..., 7."""
    return VECTOR(), lambda *_: ir.Constant(DOUBLES, [float(lane) for lane in range(LANES)])


_define(lambda builder, a, b: builder.fadd(a, b, flags=_FUSED), operator.add, operator.iadd)
_define(lambda builder, a, b: builder.fsub(a, b, flags=_FUSED), operator.sub, operator.isub)
_define(lambda builder, a, b: builder.fmul(a, b, flags=_FUSED), operator.mul, operator.imul)
_define(lambda builder, a, b: builder.fdiv(a, b), operator.truediv)
_define(lambda builder, a: builder.fneg(a), operator.neg)

FUNCTIONS: dict[str, Any] = {
    "exp": _on_vectors(_exp),
    "log": _on_vectors(_log),
    "sqrt": _on_vectors(_built_in("sqrt")),
    "absolute": _on_vectors(_built_in("fabs")),
    "maximum": _on_vectors(_maximum),
    "minimum": _on_vectors(_minimum),
    "choose": _on_vectors(_choose),
    "lane_sum": _across_lanes(lambda builder, a, b: builder.fadd(a, b)),
    "largest": _across_lanes(_maximum),
    "lane_numbers": intrinsic(_lane_numbers),
}
