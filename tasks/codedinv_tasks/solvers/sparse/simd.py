"""Vector operations for numba, which hold neighbouring right-hand sides in registers.

Numba's own vectoriser stores a running sum back to memory after every term. These operations use
LLVM's vector types instead, which it splits to suit any processor. None of them checks bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, register_model

intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _intrinsic

_FUSED = ("contract",)
_LINE = 8
"""Doubles in a cache line."""


class _Lanes(types.Type):  # type: ignore[misc]
    """A run of doubles. Complex numbers take two each, as they do in memory."""

    def __init__(self, doubles: int) -> None:
        self.doubles = doubles
        super().__init__(f"Lanes({doubles})")


def _model(manager: Any, lanes: _Lanes) -> Any:
    return models.PrimitiveModel(manager, lanes, ir.VectorType(ir.DoubleType(), lanes.doubles))


register_model(_Lanes)(_model)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(vector, vector, mask)


def _product(builder: Any, factor: Any, vector: Any) -> list[Any]:
    """Return the terms whose sum is a real or complex factor times a vector."""
    count = vector.type.count

    def repeated(scalar: Any) -> Any:
        first = builder.insert_element(vector.type(ir.Undefined), scalar, ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * count)

    if isinstance(factor.type, ir.DoubleType):
        return [builder.fmul(repeated(factor), vector, flags=_FUSED)]
    real, imaginary = (repeated(builder.extract_value(factor, part)) for part in (0, 1))
    signed = builder.fmul(imaginary, vector.type([-1.0, 1.0] * (count // 2)))
    swapped = _shuffle(builder, vector, [lane ^ 1 for lane in range(count)])
    return [builder.fmul(real, vector, flags=_FUSED), builder.fmul(signed, swapped, flags=_FUSED)]


def _load(array: Any, doubles: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = context.get_value_type(signature.return_type).as_pointer()
        address = builder.gep(arguments[0], [arguments[1]])
        return builder.load(builder.bitcast(address, pointer), align=8)

    return _Lanes(doubles)(array, types.intp), emit


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read 64 bytes from array[index] on."""
    return _load(array, _LINE)


@intrinsic
def load_wide(_: Any, array: Any, index: Any) -> Any:
    """Read 256 bytes from array[index] on."""
    return _load(array, 4 * _LINE)


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write the lanes from array[index] on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.gep(arguments[0], [arguments[1]])
        vector = arguments[2]
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=8)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def line_length(_: Any, array: Any) -> Any:
    """Return how many of an array's entries fill a cache line."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.IntType(64)(_LINE * 64 // array.dtype.bitwidth)

    return types.int64(array), emit


@intrinsic
def scaled(_: Any, factor: Any, lanes: Any) -> Any:
    """Return factor * lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, *terms = _product(builder, *arguments)
        for term in terms:
            total = builder.fadd(total, term, flags=_FUSED)
        return total

    return lanes(factor, lanes), emit


@intrinsic
def minus(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """Return total - factor * lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rest = arguments[0]
        for term in _product(builder, *arguments[1:]):
            rest = builder.fsub(rest, term, flags=_FUSED)
        return rest

    return total(total, factor, lanes), emit
