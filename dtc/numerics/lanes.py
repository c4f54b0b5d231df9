"""Sixteen single-precision numbers as one SIMD value, for kernels. numba leaves a loop this short scalar.

Lanes add, subtract and multiply, with each other or with a number on their right. Arrays must be contiguous and single
precision; they are indexed as if flat, and nothing checks their bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_VECTOR, _INDICES = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("dtc.lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


def _operation(emit: Callable[..., Any], result: Any = None) -> Callable[..., Any]:
    """A function for kernels, from one that emits its LLVM. That gets arrays as pointers and floats as lanes."""

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        arguments = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Float):
                number = context.cast(builder, value, kind, types.float32)
                first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, _INDICES([0] * LANES))
            arguments.append(value)
        return emit(builder, *arguments)

    def typed(typing: Any, *kinds: Any) -> tuple[Any, Callable[..., Any]]:
        return (result or _Lanes())(types.StarArgTuple.from_types(kinds)), generate

    typed.__qualname__ = f"lanes_{emit.__name__}"
    return intrinsic(typed)


def _load(builder: Any, array: Any, start: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(array, [start]), _VECTOR.as_pointer()), align=4)


def _store(builder: Any, array: Any, start: Any, values: Any) -> None:
    builder.store(values, builder.bitcast(builder.gep(array, [start]), _VECTOR.as_pointer()), align=4)


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    operation = _operation(lambda builder, left, right: getattr(builder, instruction)(left, right))
    overload(symbol, jit_options={"forceinline": True})(
        lambda left, right: (lambda left, right: operation(left, right)) if isinstance(left, _Lanes) else None
    )


load, store = _operation(_load), _operation(_store, types.void)
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
