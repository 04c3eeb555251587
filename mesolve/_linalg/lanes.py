"""Eight floats at once, for kernels whose loops are too irregular for the compiler to vectorize.

LLVM splits each operation into whatever vector instructions the processor has.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from mesolve._support.arrays import Floats

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("lanes")


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


register_model(_Lanes)(_Model)
_LANES = _Lanes()


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape))
    memory = np.zeros(size + WIDTH)
    skip = -memory.ctypes.data // 8 % WIDTH
    return memory[skip : skip + size].reshape(shape)


def _operation(result: Any, build: Callable[..., Any]) -> Any:
    """An intrinsic; ``build`` takes the builder and the arguments, with arrays as pointers."""

    def typed(context: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else context.cast(builder, value, kind, types.int64)
                if isinstance(kind, types.Integer)
                else value
                for kind, value in zip(kinds, args, strict=True)
            ]
            return build(builder, *values)

        return result(*kinds), generate

    # numba reads the number of arguments from the signature.
    arities = (
        lambda context, a: typed(context, a),
        lambda context, a, b: typed(context, a, b),
        lambda context, a, b, c: typed(context, a, b, c),
    )
    return intrinsic(arities[build.__code__.co_argcount - 2])


def _at(builder: Any, array: Any, place: Any) -> Any:
    return builder.bitcast(builder.gep(array, [place]), _VECTOR.as_pointer())


def _splat(builder: Any, value: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _picked(builder: Any, vector: Any, lane: Any) -> Any:
    return _splat(builder, builder.extract_element(vector, lane))


def _store(builder: Any, array: Any, place: Any, vector: Any) -> Any:
    builder.store(vector, _at(builder, array, place), align=8)
    return vector


def _total(builder: Any, vector: Any) -> Any:
    parts = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(WIDTH)]
    while len(parts) > 1:
        parts = [builder.fadd(a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _flush(builder: Any, vector: Any, least: Any) -> Any:
    above = builder.fcmp_ordered(">", _absolute(builder, vector), _splat(builder, least))
    return builder.select(above, vector, _VECTOR([0.0] * WIDTH))


def _absolute(builder: Any, vector: Any) -> Any:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.fabs.v{WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [vector])


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _prefetch(builder: Any, array: Any, place: Any) -> Any:
    byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
    hint = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
    address = builder.bitcast(builder.gep(array, [place]), byte)
    builder.call(hint, [address, word(0), word(3), word(1)])
    return place


prefetch = _operation(types.int64, _prefetch)  # asks the cache for a place, which need not exist
splat = _operation(_LANES, _splat)
load = _operation(_LANES, lambda builder, array, at: builder.load(_at(builder, array, at), align=8))
picked = _operation(_LANES, _picked)  # one lane, in all
store = _operation(_LANES, _store)
plus = _operation(_LANES, lambda builder, a, b: builder.fadd(a, b))
times = _operation(_LANES, lambda builder, a, b: builder.fmul(a, b))
fused = _operation(_LANES, _fused)  # a * b + c
flush = _operation(_LANES, _flush)  # 0 for what is no larger than a number
absolute = _operation(_LANES, _absolute)
total = _operation(types.float64, _total)
