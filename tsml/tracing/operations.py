"""torch's functions on symbols. Each takes the tape and then the arguments of its namesake; any others refuse."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tsml.support.parameters import Parameters
from tsml.tracing import tape as code
from tsml.tracing.symbol import OPERATIONS, Symbol, numbers_of
from tsml.tracing.tape import ZERO, Tape, Untraceable

Operand = Any  # a symbol, a tensor or a number
Axes = int | Sequence[int] | None


@contextmanager
def recording(parameters: Parameters, inputs: ndarray, budget: int) -> Iterator[Tape]:
    """Put symbols in the place of stored parameters, so that a tape records what the modules do with them.

    Args:
        parameters: A model's.
        inputs: (P,) marks those that become the tape's inputs, in whole declarations.
        budget: As for `Tape`.

    Yields:
        The tape, which is closed afterwards.
    """
    tape = Tape(np.flatnonzero(inputs), budget)
    numbers = np.zeros(len(inputs), dtype=np.int64)
    numbers[inputs] = tape.inputs
    stand_ins = [
        Symbol(tape, numbers[span].reshape(tensor.shape)) if inputs[span].all() else tensor
        for _, tensor, span in parameters.spans()
    ]
    with parameters.replaced(stand_ins):
        yield tape
    tape.close()


def _named(*names: str) -> Callable[[Callable], Callable]:
    def register(function: Callable) -> Callable:
        OPERATIONS.update(dict.fromkeys(names, function))
        return function

    return register


# Entry by entry.


def _is_truth(operand: Operand) -> bool:
    return getattr(operand, "dtype", None) is torch.bool


def _binary(operation: int, swapped: bool, tape: Tape, input: Operand, other: Operand) -> Symbol:
    a, b = (other, input) if swapped else (input, other)
    truths = _is_truth(a) and _is_truth(b)
    if truths and operation not in (code.MULTIPLY, code.EQUAL):
        raise Untraceable("arithmetic on two truths")
    truth = truths or operation in (code.LESS, code.EQUAL)
    return Symbol(tape, tape.record(operation, numbers_of(tape, a), numbers_of(tape, b)), truth)


def _unary(operation: int, tape: Tape, input: Symbol) -> Symbol:
    return Symbol(tape, tape.record(operation, input.numbers))


for _operation, _plain, _swapped in [
    (code.ADD, "add __add__ __radd__", ""),
    (code.SUBTRACT, "sub __sub__", "rsub __rsub__"),
    (code.MULTIPLY, "mul __mul__ __rmul__ __and__ __rand__ logical_and", ""),
    (code.DIVIDE, "div true_divide __truediv__", "__rtruediv__ __rdiv__"),
    (code.POWER, "pow __pow__", "__rpow__"),
    (code.MAXIMUM, "clamp_min", ""),
    (code.LESS, "lt __lt__", "gt __gt__"),
    (code.EQUAL, "eq __eq__", ""),
]:
    _named(*_plain.split())(partial(_binary, _operation, False))
    _named(*_swapped.split())(partial(_binary, _operation, True))
for _name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh", "sin", "cos"):
    _named(_name)(partial(_unary, getattr(code, _name.upper())))

_FORMULAS: dict[str, Callable[..., Any]] = {
    "neg __neg__": lambda x: x * -1,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "abs __abs__": lambda x: x * ((x > 0) * 1 - (x < 0) * 1),
    "sigmoid": lambda x: 1 / (1 + (-x.clamp_min(-300)).exp()),
    "logical_not __invert__": lambda x: x == 0,
    "ne __ne__": lambda x, y: ~(x == y),
    "logical_or __or__ __ror__": lambda x, y: ~(~x & ~y),
    "le __le__": lambda x, y: (x < y) | (x == y),
    "ge __ge__": lambda x, y: (x > y) | (x == y),
    "clamp_max": lambda x, max: -(-x).clamp_min(-max),
    "masked_fill": lambda x, mask, value: torch.where(mask, value, x),
    "outer": lambda x, y: x[:, None] * y,
    "dot": lambda x, y: (x * y).sum(),
    "softmax": lambda x, dim: x.exp() / x.exp().sum(dim, keepdim=True),
    "norm": lambda x, *, dim=None, keepdim=False: (x * x).sum(dim, keepdim).sqrt(),
    "double": lambda x: x * 1,
}
for _names, _formula in _FORMULAS.items():
    _named(*_names.split())(partial(lambda formula, tape, *given, **named: formula(*given, **named), _formula))


@_named("clamp", "clip")
def _clamp(tape: Tape, input: Symbol, min: Operand = None, max: Operand = None) -> Symbol:
    raised = input if min is None else input.clamp_min(min)
    return raised if max is None else raised.clamp_max(max)


@_named("to")
def _to(tape: Tape, input: Symbol | Tensor, target: Any) -> Symbol | Tensor:
    if getattr(target, "dtype", target) is not torch.float64:
        raise Untraceable("another precision")
    return input.double()


@_named("where")
def _where(tape: Tape, first: Operand, second: Operand, other: Operand) -> Symbol:
    # The function takes the condition first, and the method second.
    condition, input = (first, second) if _is_truth(first) else (second, first)
    if _is_truth(input) or _is_truth(other):
        raise Untraceable("a choice between truths")
    yes, no = numbers_of(tape, input), numbers_of(tape, other)
    if isinstance(condition, Tensor):
        return Symbol(tape, np.where(condition.numpy(), yes, no))
    kept = tape.record(code.KEEP, condition.numbers, yes), tape.record(code.DROP, condition.numbers, no)
    return Symbol(tape, tape.record(code.ADD, *kept))


# Moves with several operands.


@_named("cat", "concatenate")
def _cat(tape: Tape, tensors: Sequence[Operand], dim: int = 0) -> Symbol:
    return Symbol(tape, np.concatenate([numbers_of(tape, part) for part in tensors], dim))


@_named("stack")
def _stack(tape: Tape, tensors: Sequence[Operand], dim: int = 0) -> Symbol:
    return Symbol(tape, np.stack([numbers_of(tape, part) for part in tensors], dim))


@_named("pad")
def _pad(tape: Tape, input: Symbol, pad: Sequence[int], mode: str = "constant", value: float | None = None) -> Symbol:
    if mode != "constant":
        raise Untraceable("padding with entries")
    filler = int(tape.constants(value)) if value else ZERO
    return Symbol(tape, torch.constant_pad_nd(torch.from_numpy(input.numbers), pad, filler).numpy())


@_named("index_put")
def _index_put(tape: Tape, input: Operand, indices: tuple[Tensor, ...], values: Operand) -> Symbol:
    target, entries = (torch.from_numpy(numbers_of(tape, part)) for part in (input, values))
    return Symbol(tape, target.index_put(indices, entries).numpy())


# Sums and products.


def _total(tape: Tape, numbers: ndarray) -> ndarray:
    """Over the first axis, by halves."""
    while len(numbers) > 1:
        half = len(numbers) // 2
        sums = tape.record(code.ADD, numbers[:half], numbers[half : 2 * half])
        numbers = np.concatenate([sums, numbers[-1:]]) if len(numbers) % 2 else sums
    return numbers[0, ...] if len(numbers) else np.full(numbers.shape[1:], ZERO)


@_named("sum")
def _sum(tape: Tape, input: Symbol, dim: Axes = None, keepdim: bool = False) -> Symbol:
    axes = tuple(range(input.ndim)) if dim is None else (dim,) if isinstance(dim, int) else tuple(dim)
    moved = np.moveaxis(input.numbers, axes, tuple(range(len(axes))))
    total = _total(tape, moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :]))
    return Symbol(tape, np.expand_dims(total, axes) if keepdim else total)


@_named("cumsum")
def _cumsum(tape: Tape, input: Symbol, dim: int) -> Symbol:
    numbers = input.numbers.swapaxes(dim, 0).copy()
    for k in range(1, len(numbers)):
        numbers[k] = tape.record(code.ADD, numbers[k - 1], numbers[k])
    return Symbol(tape, numbers.swapaxes(dim, 0))


def _product(tape: Tape, a: ndarray, b: ndarray) -> ndarray:
    """Of (..., n, k) and (..., k, m) matrices."""
    terms = tape.record(code.MULTIPLY, a[..., :, :, None], b[..., None, :, :])
    return _total(tape, terms.transpose(-2, *range(terms.ndim - 2), -1))


@_named("matmul", "__matmul__", "mm", "bmm", "mv")
def _matmul(tape: Tape, input: Operand, other: Operand) -> Symbol:
    a, b = numbers_of(tape, input), numbers_of(tape, other)
    if a.shape[-1] != b.shape[-min(2, b.ndim)]:
        raise Untraceable("matrices that do not fit")
    found = _product(tape, a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b)
    found = found[..., 0, :] if a.ndim == 1 else found
    return Symbol(tape, found[..., 0] if b.ndim == 1 else found)


_named("__rmatmul__")(lambda tape, input, other: _matmul(tape, other, input))


@_named("kron")
def _kron(tape: Tape, input: Operand, other: Operand) -> Symbol:
    if input.ndim == other.ndim == 1:
        return (input[:, None] * other).flatten()
    if not input.ndim == other.ndim == 2:
        raise Untraceable("kron beyond vectors and matrices")
    return (input[:, None, :, None] * other[None, :, None, :]).flatten(2).flatten(0, 1)


@_named("linalg_solve_triangular")
def _solve_triangular(tape: Tape, A: Operand, B: Operand, *, upper: bool, unitriangular: bool = False) -> Symbol:
    matrix, right = numbers_of(tape, A), numbers_of(tape, B)
    batch = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    rest = np.array(np.broadcast_to(right, (*batch, *right.shape[-2:])))
    size = matrix.shape[-1]
    for j in reversed(range(size)) if upper else range(size):
        row, later = slice(j, j + 1), slice(0, j) if upper else slice(j + 1, size)
        if not unitriangular:
            rest[..., row, :] = tape.record(code.DIVIDE, rest[..., row, :], matrix[..., row, row])
        known = tape.record(code.MULTIPLY, matrix[..., later, row], rest[..., row, :])
        rest[..., later, :] = tape.record(code.SUBTRACT, rest[..., later, :], known)
    return Symbol(tape, rest)


@_named("linalg_solve")
def _solve(tape: Tape, A: Operand, B: Operand) -> Symbol:
    """For one matrix. Householder's reflections need no pivots, whose order would depend on the values."""
    if A.ndim != 2 or B.ndim > 2:
        raise Untraceable("a batch of systems")
    size = len(A)
    system = _cat(tape, [A, B.reshape(size, -1)], 1)
    for j in range(size - 1):
        rest = system.moved(system.numbers[j:, j:])
        column = rest[:, :1]
        length = column.norm()
        normal = _cat(tape, [column[:1] + torch.where(column[:1] < 0, -length, length), column[1:]])
        system.numbers[j:, j:] = (rest - normal * (2 / (normal * normal).sum()) * (normal.mT @ rest)).numbers
    return _solve_triangular(tape, system[:, :size], system[:, size:], upper=True).reshape(B.shape)


_named("linalg_solve_ex")(lambda tape, A, B: (_solve(tape, A, B), None))
