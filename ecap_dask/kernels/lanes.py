"""Eight float64 values that kernels treat as one number.

Eigenproblems of size ten are too small to vectorise one by one, so the kernels solve eight side by
side. LLVM maps the vectors to whatever registers the processor has. Arithmetic and comparisons are
the usual operators, and plain numbers broadcast.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from ecap_dask.kernels.jit import kernel

WIDTH = 8
Lanes = Any  # exists only inside kernels
intrinsic: Any = extending.intrinsic  # whose declared type keeps the typing context as an argument

_NO_ALLOCATION: Any = {"_nrt": False}
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)


class _Vector(types.Type):
    pass


_LANES, _MASK = _Vector("ecap_lanes"), _Vector("ecap_mask")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _LANES else ir.VectorType(ir.IntType(1), WIDTH))


def padded(length: int) -> int:
    return -(-length // WIDTH) * WIDTH


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line: a vector that straddles two lines costs two loads."""
    size = math.prod(shape)
    memory = np.zeros(size + WIDTH)
    start = -memory.__array_interface__["data"][0] % (8 * WIDTH) // 8
    return memory[start : start + size].reshape(shape)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if isinstance(kind, _Vector):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _elementwise(result: Any, arity: int, emit: Callable[..., Any]) -> Any:
    """An intrinsic that broadcasts its arguments and hands them to ``emit(builder, *vectors)``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, value, kind) for value, kind in pairs))

    typers = (
        lambda _, a: (result(a), generate),
        lambda _, a, b: (result(a, b), generate),
        lambda _, a, b, c: (result(a, b, c), generate),
    )
    return intrinsic(typers[arity - 1])


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors)

    return emit


def _operator(functions: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    apply = _elementwise(result, 2, emit)
    for function in functions:
        overload(function, jit_options=_NO_ALLOCATION)(
            lambda a, b: (
                (lambda a, b: apply(a, b)) if isinstance(a, _Vector) or isinstance(b, _Vector) else None
            )
        )


_operator((operator.add, operator.iadd), _LANES, lambda ll, a, b: ll.fadd(a, b, flags=["contract"]))
_operator((operator.sub, operator.isub), _LANES, lambda ll, a, b: ll.fsub(a, b, flags=["contract"]))
_operator((operator.mul, operator.imul), _LANES, lambda ll, a, b: ll.fmul(a, b, flags=["contract"]))
_operator((operator.truediv,), _LANES, lambda ll, a, b: ll.fdiv(a, b))
_operator((operator.lt,), _MASK, lambda ll, a, b: ll.fcmp_ordered("<", a, b))
_operator((operator.gt,), _MASK, lambda ll, a, b: ll.fcmp_ordered(">", a, b))
_operator((operator.ge,), _MASK, lambda ll, a, b: ll.fcmp_ordered(">=", a, b))
_operator((operator.and_,), _MASK, lambda ll, a, b: ll.and_(a, b))


def _bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, _INTEGERS)


def _sum_of_lanes(builder: Any, value: Any) -> Any:
    for step in (4, 2, 1):
        partner = ir.VectorType(ir.IntType(32), WIDTH)([lane ^ step for lane in range(WIDTH)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, partner))
    return builder.extract_element(value, ir.IntType(32)(0))


splat = _elementwise(_LANES, 1, lambda ll, a: a)
sqrt = _elementwise(_LANES, 1, _llvm("sqrt"))
fabs = _elementwise(_LANES, 1, _llvm("fabs"))
floor = _elementwise(_LANES, 1, _llvm("floor"))
copysign = _elementwise(_LANES, 2, _llvm("copysign"))
where = _elementwise(_LANES, 3, lambda ll, mask, a, b: ll.select(mask, a, b))
larger = _elementwise(_LANES, 2, lambda ll, a, b: ll.select(ll.fcmp_ordered(">", a, b), a, b))
smaller = _elementwise(_LANES, 2, lambda ll, a, b: ll.select(ll.fcmp_ordered("<", a, b), a, b))
differs = _elementwise(_MASK, 2, lambda ll, a, b: ll.fcmp_ordered("!=", a, b))  # false where either is NaN
total = _elementwise(types.float64, 1, _sum_of_lanes)
some = _elementwise(
    types.boolean,
    1,
    lambda ll, mask: ll.icmp_unsigned("!=", ll.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)),
)
_biased_exponent = _elementwise(
    _LANES, 1, lambda ll, a: ll.sitofp(ll.lshr(_bits(ll, a), _INTEGERS([52] * WIDTH)), _FLOATS)
)
_from_biased_exponent = _elementwise(
    _LANES, 1, lambda ll, a: ll.bitcast(ll.shl(ll.fptosi(a, _INTEGERS), _INTEGERS([52] * WIDTH)), _FLOATS)
)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Eight int8, float32 or float64 values from a flat offset in a contiguous array, as float64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.load(_address(context, builder, array, *values), align=1)
        if array.dtype == types.float64:
            return vector
        return (builder.fpext if array.dtype == types.float32 else builder.sitofp)(vector, _FLOATS)

    return (_LANES(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def item(_: Any, array: Any, offset: Any) -> Any:
    """One value from a flat offset in a contiguous array, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(
            builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        )

    return (array.dtype(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write eight values at a flat offset in a contiguous float64 array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _broadcast(context, builder, values[2], value)
        builder.store(vector, _address(context, builder, array, *values[:2]), align=1)
        return context.get_dummy_value()

    usable = array.layout == "C" and array.dtype == types.float64
    return (types.none(array, types.intp, value), generate) if usable else None


_LOG2 = math.log(2.0)
_LOG_SERIES = tuple(2.0 / k for k in range(21, 0, -2))
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(13, -1, -1))


@kernel
def log(x: Lanes) -> Lanes:
    """For positive normal numbers: x = 2^k m with m near 1, and log m = 2 atanh((m − 1)/(m + 1))."""
    biased = _biased_exponent(x * math.sqrt(2.0))
    mantissa = x * _from_biased_exponent(2046.0 - biased)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square, series = ratio * ratio, splat(0.0)
    for coefficient in _LOG_SERIES:
        series = series * square + coefficient
    return (biased - 1023.0) * _LOG2 + series * ratio


@kernel
def exp(x: Lanes) -> Lanes:
    """For |x| < 700: 2^k times the Taylor series of what is left."""
    power = floor(x * (1.0 / _LOG2) + 0.5)
    rest, series = x - power * _LOG2, splat(0.0)
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    return series * _from_biased_exponent(power + 1023.0)


@kernel
def coarse_exp(x: Lanes) -> Lanes:
    """Within 7% of ``exp``: a straight line between powers of two. That does for a proposal."""
    scaled = x * (1.0 / _LOG2)
    power = floor(scaled)
    return (1.0 + scaled - power) * _from_biased_exponent(power + 1023.0)


@kernel
def dot(rows: np.ndarray, first: int, second: int) -> float:
    """The inner product of two rows whose length is a multiple of ``WIDTH``."""
    length = rows.shape[1]
    products = splat(0.0)
    for i in range(0, length, WIDTH):
        products += load(rows, first * length + i) * load(rows, second * length + i)
    return total(products)


@kernel
def dot_rows(rows: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """``rows @ vector``. Unlike BLAS, each entry is rounded alike wherever its row stands."""
    count, length = rows.shape
    for j in range(0, count, 4):  # four rows at a time, to overlap their chains of additions
        j1, j2, j3 = min(j + 1, count - 1), min(j + 2, count - 1), min(j + 3, count - 1)
        a, b, c, d = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for i in range(0, length, WIDTH):
            part = load(vector, i)
            a += load(rows, j * length + i) * part
            b += load(rows, j1 * length + i) * part
            c += load(rows, j2 * length + i) * part
            d += load(rows, j3 * length + i) * part
        out[j], out[j1], out[j2], out[j3] = total(a), total(b), total(c), total(d)


class Arena:
    """Buffers that are lent again and again, uncleared. Fresh memory costs a page fault for each 4 kB."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}

    def take(self, name: str, *shape: int) -> np.ndarray:
        size = math.prod(shape)
        if len(self._buffers.get(name, ())) <= size:
            self._buffers[name] = aligned(size + size // 8 + 1)
        return self._buffers[name][:size].reshape(shape)
