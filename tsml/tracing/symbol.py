"""A stand-in for a tensor that depends on the parameters. It has no values, so no branch can depend on them."""

from collections.abc import Callable
from functools import partial, partialmethod
from types import EllipsisType, NoneType
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tsml.tracing.tape import Tape, Untraceable

# By the name of a torch function or method: what takes the tape and that function's arguments.
OPERATIONS: dict[str, Callable[..., Any]] = {}
# These only move entries or fill in zeros, so torch itself can do them on the numbers of the instructions.
_MOVES = frozenset(
    """
    __getitem__ broadcast_to chunk clone contiguous diag diag_embed diagonal expand flatten flip gather index_select
    movedim narrow permute ravel repeat repeat_interleave reshape roll select split squeeze swapaxes t take tile
    transpose tril triu unbind unflatten unsqueeze view
    """.split()  # noqa: SIM905
)
# These read only the shape and the precision.
_SHAPES = frozenset(
    """
    dim full_like is_floating_point new_empty new_full new_ones new_tensor new_zeros numel ones_like size zeros_like
    """.split()  # noqa: SIM905
)


class Symbol:
    """A float64 tensor on the CPU, whose entries are instructions on a tape. Truth is 1 or 0.

    Args:
        tape: The one that records what is done with it.
        numbers: Of its entries' instructions, in its shape.
        truth: Whether it is the result of a comparison, and so stands for a boolean tensor.
    """

    device = torch.device("cpu")
    requires_grad = True
    __array_ufunc__ = None  # so that NumPy's scalars leave the arithmetic to it

    def __init__(self, tape: Tape, numbers: ndarray, truth: bool = False) -> None:
        self.tape = tape
        self.numbers = numbers
        self.dtype = torch.bool if truth else torch.float64

    @property
    def shape(self) -> torch.Size:
        """As a tensor's."""
        return torch.Size(self.numbers.shape)

    @property
    def ndim(self) -> int:
        """As a tensor's."""
        return self.numbers.ndim

    @property
    def mT(self) -> "Symbol":
        """As a tensor's."""
        return self.moved(self.numbers.swapaxes(-1, -2))

    @property
    def T(self) -> "Symbol":
        """As a tensor's."""
        return self.moved(self.numbers.T)

    def moved(self, numbers: ndarray) -> "Symbol":
        """Some of its entries, in any arrangement."""
        return Symbol(self.tape, numbers, self.dtype is torch.bool)

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Any:
        return (self.moved(np.asarray(row)) for row in self.numbers)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("__") or not callable(getattr(Tensor, name, None)):
            raise AttributeError(name)
        return partial(self._method, name)

    def _method(self, name: str, /, *arguments: Any, **options: Any) -> Any:
        return _call(self.tape, name, getattr(Tensor, name, None), (self, *arguments), options)

    @classmethod
    def __torch_function__(cls, function: Callable, types: tuple, arguments: tuple, options: dict | None = None) -> Any:
        given = (*arguments, *(options or {}).values())
        parts = (part for each in given for part in (each if isinstance(each, list | tuple) else [each]))
        tape = next(part.tape for part in parts if isinstance(part, Symbol))
        return _call(tape, function.__name__, function, arguments, options or {})

    __hash__ = object.__hash__


# Python looks for these on the class. Those that are no operation here, such as __bool__ and __iadd__, then refuse.
for _name in """
    abs add and array bool eq float ge getitem gt iadd imul index int invert ipow isub itruediv le lt matmul mul ne neg
    or pow radd rand rmatmul rmul ror rpow rsub rtruediv sub truediv
    """.split():  # noqa: SIM905
    setattr(Symbol, f"__{_name}__", partialmethod(Symbol._method, f"__{_name}__"))


def _call(tape: Tape, name: str, function: Any, arguments: tuple, options: dict) -> Any:
    if "out" in options and options.pop("out") is not None:
        raise Untraceable(f"{name} with `out`")
    if name in OPERATIONS:
        return OPERATIONS[name](tape, *arguments, **options)
    first, *others = arguments
    if not isinstance(first, Symbol) or any(isinstance(other, Symbol) for other in others):
        raise Untraceable(name)
    if name in _SHAPES:
        return function(torch.empty(first.shape, dtype=first.dtype), *others, **options)
    if name not in _MOVES or any(isinstance(other, torch.dtype) for other in others):
        raise Untraceable(name)
    numbers = first.numbers
    if name == "__getitem__" and _is_plain(others[0]):  # the commonest move, which NumPy makes faster
        return first.moved(np.asarray(numbers[others[0]]))
    found = function(torch.from_numpy(numbers.copy() if name == "view" else numbers), *others, **options)
    return first.moved(found.numpy()) if isinstance(found, Tensor) else tuple(first.moved(x.numpy()) for x in found)


def _is_plain(index: object) -> bool:
    """Whether NumPy reads it as torch does."""
    return all(
        type(part) in (int, slice, NoneType, EllipsisType) for part in (index if type(index) is tuple else [index])
    )


def numbers_of(tape: Tape, operand: Symbol | Tensor | float) -> ndarray:
    """The instructions of a symbol, or new ones for a constant."""
    if isinstance(operand, Symbol):
        return operand.numbers
    return tape.constants(operand.detach().numpy() if isinstance(operand, Tensor) else operand)
