"""A 64-byte SIMD type for kernels, because numba does not vectorise a loop as short as 8 or 16 numbers.

Lanes can be added, subtracted and multiplied, with each other or with a number on their right. They have the precision
of the array that they were loaded from. Arrays must be contiguous. They are indexed as if flat, and their bounds are
not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

LANES, DOUBLE_LANES = 16, 8


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"dtc.lanes({dtype})")

    @property
    def vector(self) -> Any:
        single = self.dtype == types.float32
        return ir.VectorType(ir.FloatType(), LANES) if single else ir.VectorType(ir.DoubleType(), DOUBLE_LANES)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


def _operation(emit: Callable[..., Any], result: Any = None) -> Callable[..., Any]:
    """Make a numba intrinsic from `emit`, which writes its LLVM and gets arrays as pointers and floats as lanes."""

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        arguments, lanes = [], _Lanes(signature.args[0][0].dtype)
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Float):
                number, count = context.cast(builder, value, kind, lanes.dtype), lanes.vector.count
                first = builder.insert_element(lanes.vector(ir.Undefined), number, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)([0] * count))
            arguments.append(value)
        return emit(builder, lanes.vector, *arguments)

    def typed(typing: Any, *kinds: Any) -> tuple[Any, Callable[..., Any]]:
        return (result or _Lanes(kinds[0].dtype))(types.StarArgTuple.from_types(kinds)), generate

    typed.__qualname__ = f"lanes_{emit.__name__}"
    return intrinsic(typed)


def _load(builder: Any, vector: Any, array: Any, start: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(array, [start]), vector.as_pointer()), align=4)


def _store(builder: Any, vector: Any, array: Any, start: Any, values: Any) -> None:
    builder.store(values, builder.bitcast(builder.gep(array, [start]), vector.as_pointer()), align=4)


def _zero(builder: Any, vector: Any, array: Any) -> Any:
    return vector(None)


def _fused(builder: Any, vector: Any, left: Any, right: Any, addend: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), addend, flags=["contract"])


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    operation = _operation(lambda builder, _, left, right: getattr(builder, instruction)(left, right))
    overload(symbol, jit_options={"forceinline": True})(
        lambda left, right: (lambda left, right: operation(left, right)) if isinstance(left, _Lanes) else None
    )


load, store = _operation(_load), _operation(_store, types.void)
zero, fused = _operation(_zero), _operation(_fused)
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
