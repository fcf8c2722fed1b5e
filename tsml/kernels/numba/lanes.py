"""A numba type for WIDTH reals that move together, so that the kernels are vectorised by construction.

LLVM maps the type to the widest registers that the processor has. Arithmetic mixes lanes and scalars,
and every function here but the loads and stores also takes plain scalars, so one formula serves both.
Lanes hold doubles, or singles if they are loaded from an array of those; a scalar takes the precision of its lanes.

An intrinsic is called at compile time with the types of its arguments. It returns its signature, and a function that
emits its LLVM instructions.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.types import Type
from numba.core.typing import Context
from numba.core.typing.templates import AbstractTemplate, Signature, infer_global
from numba.extending import lower_builtin, models, register_model

from tsml.kernels.constants import WIDTH
from tsml.kernels.numba.caching import cache_for

TILE = 128  # draws taken forward and backward together, so that their tape stays in the first-level cache
unsigned: Any = np.uintp  # such an index needs no check for a negative value
intrinsic: Any = extending.intrinsic  # callers leave out its first argument, which type checkers cannot know
njit: Any = numba.njit  # its stubs lack the options below
Intrinsic = tuple[Signature, Callable]
_FLAGS = ("contract",)  # fused multiply-add only: the kernels rely on infinities and NaN

# Without reference counting, a call that passes arrays costs no atomic operations. Callers allocate.
_OPTIONS = {"error_model": "numpy", "fastmath": set(_FLAGS), "_nrt": False}
routine = njit(**_OPTIONS, no_cpython_wrapper=True)  # for a function that only kernels call
formula = njit(**_OPTIONS, no_cpython_wrapper=True, forceinline=True)  # the same, always inlined


def kernel(function: Callable, flags: tuple[str, ...] = ()) -> Any:
    """Compile a function that Python calls, and keep the machine code on disk until any of its source changes."""
    compiled = njit(**_OPTIONS | {"fastmath": {*_FLAGS, *flags}}, nogil=True)(function)
    compiled._cache = cache_for(function)  # in the place of numba's own
    return compiled


def aligned_rows(count: int, precision: type = np.float64) -> np.ndarray:
    """(count, TILE) scratch whose rows start on cache lines, so that no load straddles two."""
    raw: np.ndarray = np.empty(count * TILE + 16, precision)
    first = -raw.__array_interface__["data"][0] % 64 // raw.itemsize
    return raw[first : first + count * TILE].reshape(count, TILE)


class _Lanes(Type):
    """Reals of one precision, or the mask that compares such."""

    def __init__(self, element: Type, mask: bool = False) -> None:
        self.element = element
        self.mask = mask
        super().__init__(name=f"{'mask' if mask else 'lanes'}({element})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _Lanes) -> None:
        element = ir.IntType(1) if kind.mask else manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


_DOUBLES, _SINGLES = _Lanes(types.float64), _Lanes(types.float32)


def _spread(builder: IRBuilder, value: Value) -> Value:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _common(*kinds: Type) -> Type:
    """The type of a result: lanes with the precision of the first lanes or mask, or else a double."""
    return next((_Lanes(kind.element) for kind in kinds if isinstance(kind, _Lanes)), types.float64)


def _promote(context: BaseContext, builder: IRBuilder, value: Value, kind: Type, target: Type) -> Value:
    if kind == target:
        return value
    if isinstance(kind, _Lanes):
        return (builder.fpext if target == _DOUBLES else builder.fptrunc)(value, context.get_value_type(target))
    if isinstance(target, _Lanes):
        return _spread(builder, context.cast(builder, value, kind, target.element))
    return context.cast(builder, value, kind, target)


def _is_single(value: Value) -> bool:
    return isinstance(getattr(value.type, "element", None), ir.FloatType)


def _integers(like: Value) -> ir.Type:
    element = ir.IntType(32 if _is_single(like) else 64)
    return ir.VectorType(element, WIDTH) if isinstance(like.type, ir.VectorType) else element


def _constant(kind: ir.Type, value: float) -> Value:
    return ir.Constant(kind, [value] * WIDTH if isinstance(kind, ir.VectorType) else value)


def _llvm(builder: IRBuilder, name: str, *values: Value) -> Value:
    kind = values[0].type
    suffix = f"v{WIDTH}f{32 if _is_single(values[0]) else 64}" if isinstance(kind, ir.VectorType) else "f64"
    signature = ir.FunctionType(kind, [kind] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), values)


def _operator(function: Callable, compares: bool, emit: Callable) -> None:
    """Teach numba an operator on lanes, or on lanes and a scalar."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, arguments: tuple, keywords: dict) -> Signature | None:
            own = _common(*arguments)
            if not (
                isinstance(own, _Lanes) and all(kind == own or isinstance(kind, types.Float) for kind in arguments)
            ):
                return None
            return _Lanes(own.element, compares)(*arguments)

    def lower(context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
        pairs = zip(values, signature.args, strict=True)
        return emit(
            builder, *(_promote(context, builder, value, kind, _common(*signature.args)) for value, kind in pairs)
        )

    for kinds in [(_Lanes,), (_Lanes, _Lanes), (_Lanes, types.Float), (types.Float, _Lanes)]:
        lower_builtin(function, *kinds)(lower)


for _name, _instruction in [("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")]:
    for _prefix in ("", "i"):
        _operator(
            getattr(operator, _prefix + _name),
            False,
            lambda builder, a, b, name=_instruction: getattr(builder, name)(a, b, flags=_FLAGS),
        )
_operator(operator.neg, False, lambda builder, a: builder.fneg(a))
_operator(abs, False, lambda builder, a: _llvm(builder, "fabs", a))
_operator(operator.lt, True, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_operator(operator.gt, True, lambda builder, a, b: builder.fcmp_ordered(">", a, b))


def _conversion(signature: Signature) -> Intrinsic:
    """Of the last argument to the type of the result."""
    kinds = signature.args[-1], signature.return_type
    return signature, lambda context, builder, signature, values: _promote(context, builder, values[-1], *kinds)


@intrinsic
def spread(typing: Context, x: Type) -> Intrinsic:
    """A scalar in every lane."""
    return _conversion(_DOUBLES(types.float64))


@intrinsic
def spread_like(typing: Context, array: Any, x: Type) -> Intrinsic:
    """The same in the precision of an array."""
    return _conversion(_Lanes(array.dtype)(array, types.float64))


@intrinsic
def widened(typing: Context, x: Type) -> Intrinsic:
    """Lanes as doubles."""
    return _conversion(_DOUBLES(x))


@intrinsic
def by_precision(typing: Context, x: Type, double: Type, single: Type) -> Intrinsic:
    """The last argument where x has singles, and otherwise the one before. The choice is made when compiling."""
    chosen = 2 if x == _SINGLES else 1
    return (x, double, single)[chosen](x, double, single), lambda context, builder, signature, values: values[chosen]


@intrinsic
def where(typing: Context, mask: Type, yes: Type, no: Type) -> Intrinsic:
    """`yes` in the lanes where the mask holds, and `no` in the others."""
    result = _common(mask, yes, no)

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
        first, second = (_promote(context, builder, values[k], signature.args[k], result) for k in (1, 2))
        return builder.select(values[0], first, second)

    return result(mask, yes, no), emit


@intrinsic
def anywhere(typing: Context, mask: Type) -> Intrinsic:
    """Whether the mask holds in any lane."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
        if not isinstance(mask, _Lanes):
            return values[0]
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))

    return types.boolean(mask), emit


@intrinsic
def sqrt(typing: Context, x: Type) -> Intrinsic:
    return x(x), lambda context, builder, signature, values: _llvm(builder, "sqrt", values[0])


def _horner(builder: IRBuilder, terms: list[Value], x: Value) -> Value:
    total = terms[-1]
    for term in terms[-2::-1]:
        total = _llvm(builder, "fmuladd", total, x, term)
    return total


@intrinsic
def polynomial(typing: Context, x: Type, coefficients: Type) -> Intrinsic:
    """Σ coefficients[k] xᵏ, in two interleaved chains where x fills too few registers to hide their latency."""

    def emit(context: Any, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
        terms = [_promote(context, builder, c, types.float64, x) for c in cgutils.unpack_tuple(builder, values[1])]
        if x == _DOUBLES and "+avx512f" not in context.codegen().magic_tuple()[2]:
            return _horner(builder, terms, values[0])
        square = builder.fmul(values[0], values[0])
        return _horner(builder, [_horner(builder, terms[k::2], square) for k in (0, 1)], values[0])

    return x(x, coefficients), emit


@intrinsic
def power_of_two(typing: Context, x: Type) -> Intrinsic:
    """2ᵏ, where the integer k sits in the low bits of x = k + 1.5·2⁵², or for singles 1.5·2²³."""
    bias, fraction = (127, 23) if x == _SINGLES else (1023, 52)

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
        kind = _integers(values[0])
        biased = builder.add(builder.bitcast(values[0], kind), _constant(kind, bias))
        return builder.bitcast(builder.shl(biased, _constant(kind, fraction)), values[0].type)

    return x(x), emit


@intrinsic
def split_exponent(typing: Context, x: Type) -> Intrinsic:
    """(m, k) with x = m·2ᵏ and √½ ≤ m < √2, for a positive normal x."""
    # The bits of √½, of 1, and of the power of two whose last bit counts 1.
    root_half, one, whole, bias, fraction = (
        (0x3F3504F3, 0x3F800000, 0x4B000000, 127, 23)
        if x == _SINGLES
        else (0x3FE6A09E667F3BCD, 0x3FF0000000000000, 0x4330000000000000, 1023, 52)
    )

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
        real = values[0].type
        kind = _integers(values[0])
        bits = builder.add(builder.bitcast(values[0], kind), _constant(kind, one - root_half))
        mantissa = builder.add(builder.and_(bits, _constant(kind, 2**fraction - 1)), _constant(kind, root_half))
        biased = builder.or_(builder.lshr(bits, _constant(kind, fraction)), _constant(kind, whole))
        exponent = builder.fsub(builder.bitcast(biased, real), _constant(real, 2.0**fraction + bias))
        return context.make_tuple(builder, signature.return_type, [builder.bitcast(mantissa, real), exponent])

    return types.UniTuple(x, 2)(x), emit


def _reduction(combine: Callable) -> Intrinsic:
    """Combine the two halves of the lanes, until one is left."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
        value = values[0]
        half = WIDTH // 2
        while half:
            kind = ir.VectorType(ir.IntType(32), half)
            low, high = (ir.Constant(kind, list(range(start, start + half))) for start in (0, half))
            value = combine(builder, *(builder.shuffle_vector(value, value, part) for part in (low, high)))
            half //= 2
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(_DOUBLES), emit


@intrinsic
def total(typing: Context, x: Type) -> Intrinsic:
    """The sum over the lanes."""
    return _reduction(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def largest(typing: Context, x: Type) -> Intrinsic:
    """The maximum over the lanes."""
    return _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _address(context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    first = cgutils.get_item_pointer(context, builder, kind, array, values[1:3], wraparound=False)
    return builder.bitcast(first, ir.VectorType(context.get_value_type(kind.dtype), WIDTH).as_pointer())


@intrinsic
def load(typing: Context, array: Any, row: Type, column: Type) -> Intrinsic:
    """array[row, column : column + WIDTH] of a C-contiguous matrix, unchecked."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
        return builder.load(_address(context, builder, signature, values), align=4)

    return _Lanes(array.dtype)(array, types.intp, types.intp), emit


@intrinsic
def store(typing: Context, array: Any, row: Type, column: Type, x: Type) -> Intrinsic:
    """The reverse of `load`, which rounds or widens to the array's precision."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
        value = _promote(context, builder, values[3], x, _Lanes(array.dtype))
        builder.store(value, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, x), emit


@intrinsic
def load_xor(typing: Context, array: Type, row: Type, column: Type, bits: Type, like: Type) -> Intrinsic:
    """Like `load` on an int32 matrix, with each entry XOR `bits`, as reals with the precision of `like`."""
    result = _SINGLES if like == _SINGLES else _DOUBLES

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
        integers = builder.load(_address(context, builder, signature, values), align=4)
        return builder.sitofp(builder.xor(integers, _spread(builder, values[3])), context.get_value_type(result))

    return result(array, types.intp, types.intp, types.int32, like), emit


@formula
def get(array: np.ndarray, layer: int, j: int) -> Any:
    """The j-th lanes in a row, where each row is a layer of many."""
    return load(array, layer, j * WIDTH)


@formula
def put(array: np.ndarray, layer: int, j: int, values: Any) -> None:
    """The reverse of `get`."""
    store(array, layer, j * WIDTH, values)


@formula
def row_maximum(array: np.ndarray, row: int, size: int, floor: float) -> float:
    """The largest of `floor` and array[row, :size], for a size of whole lanes."""
    top = spread(floor)
    for r in range(0, size, WIDTH):
        top = where(load(array, row, r) > top, load(array, row, r), top)
    return largest(top)
