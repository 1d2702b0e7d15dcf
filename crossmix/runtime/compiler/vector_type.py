"""numba's type for the vectors of ``runtime.vectors``, and their way to and from memory.

Each function for kernels is a numba intrinsic, defined by a private function that receives the
arguments' types and returns a signature and a generator of LLVM code.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from crossmix.runtime.arrays import LANES

DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


class Vector(types.Type):
    """The numba type of a vector of eight doubles."""

    def __init__(self) -> None:
        super().__init__(name="crossmix.Vector")


VECTOR = Vector()


@register_model(Vector)
class _Model(models.PrimitiveModel):
    """Tells numba to represent a ``Vector`` by LLVM's own vector of doubles."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, DOUBLES)


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    """Emit code for a pointer to the vector that starts at a position in an array."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(cgutils.gep(builder, data, position), DOUBLES.as_pointer())


def in_every_lane(builder: Any, number: Any) -> Any:
    """Emit code for a vector that has the same number in all its lanes."""
    undefined = ir.Constant(DOUBLES, ir.Undefined)
    first = builder.insert_element(undefined, number, ir.Constant(ir.IntType(32), 0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)
    return builder.shuffle_vector(first, undefined, everywhere)


def _zeros(_: Any) -> Any:
    """Define ``zeros()``, which returns a vector of zeros."""
    return VECTOR(), lambda *_: ir.Constant(DOUBLES, [0.0] * LANES)


def _load(_: Any, array: Any, position: Any) -> Any:
    """Define ``load(array, position)``, which returns the eight doubles from that position on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=8)

    return VECTOR(array, types.intp), build


def _store(_: Any, array: Any, position: Any, vector: Any) -> Any:
    """Define ``store(array, position, vector)``, which overwrites eight doubles of the array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, VECTOR), build


def _plus_times(_: Any, base: Any, factor: Any, vector: Any) -> Any:
    """Define ``plus_times(base, factor, vector)``, which returns base + factor * vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(in_every_lane(builder, args[1]), args[2], flags=["contract"])
        return builder.fadd(args[0], product, flags=["contract", "nsz"])

    return VECTOR(VECTOR, types.float64, VECTOR), build


def _or_one(_: Any, array: Any, position: Any) -> Any:
    """Define ``or_one(array, position)``: that element, or one if the array is empty or None."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = ir.Constant(ir.DoubleType(), 1.0)
        if isinstance(array, types.NoneType):
            return one
        parts = context.make_array(array)(context, builder, args[0])
        present = builder.icmp_signed("!=", parts.nitems, parts.nitems.type(0))
        # The compiler can move this choice of pointer and mask out of the caller's loop, whereas
        # a branch on the array's length would stay in it.
        data = builder.select(present, parts.data, cgutils.global_constant(builder, "one", one))
        mask = builder.sext(present, args[1].type)
        return builder.load(builder.gep(data, [builder.and_(args[1], mask)]))

    return types.float64(array, types.intp), build


def _prefetch(_: Any, array: Any, position: Any) -> Any:
    """Define ``prefetch(array, position)``, which asks the CPU to fetch that cache line early."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = ir.IntType(32)
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, number(0), number(3), number(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), build


FUNCTIONS: dict[str, Any] = {
    "prefetch": intrinsic(_prefetch),
    "or_one": intrinsic(_or_one),
    "zeros": intrinsic(_zeros),
    "load": intrinsic(_load),
    "store": intrinsic(_store),
    "plus_times": intrinsic(_plus_times),
}
