"""One batch's cells and scores from a tape, without torch's modules or autograd.

In a small fit those cost several times as much as the kernels. Here the chain rule runs in compiled code, and gives
every unit's scores for the price of their sum.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from tsml.data.sample import Batch
from tsml.kernels.cells import Cells, MixedCells
from tsml.kernels.numba import bridge, chain
from tsml.kernels.numba.passes import Derivatives
from tsml.likelihood.linear_form import linear_form
from tsml.likelihood.model import Model
from tsml.support.parameters import Parameters
from tsml.tracing.operations import recording
from tsml.tracing.symbol import Symbol, numbers_of
from tsml.tracing.tape import Tape

_BUDGET = 250_000  # entries of tensors: recording them takes as long as a few evaluations by autograd


class _Shared:
    """A (G, T, V) tensor on the tape, with each pattern's entries that vary."""

    def __init__(self, tape: Tape, numbers: ndarray, pattern: ndarray) -> None:
        self._tape = tape
        self._numbers = np.ascontiguousarray(numbers)
        self._pattern = pattern
        patterns, *places = np.nonzero(varying := tape.varies(self._numbers))
        self._ends = np.searchsorted(patterns, np.arange(len(numbers) + 1))
        self._entries = np.stack([*places, self._numbers[varying]], 1)

    @property
    def values(self) -> ndarray:
        return self._tape.values.take(self._numbers)

    def add_scores(self, left: ndarray, right: ndarray, scores: ndarray) -> None:
        """Given that a unit's derivative in it is the outer product of its (N, T) `left` and its (N, V) `right`."""
        chain.entry_scores(left, right, self._pattern, self._ends, self._entries, self._tape.slopes, scores)


@dataclass(frozen=True)
class Position:
    """A batch at some parameters."""

    cells: Cells
    impulse: ndarray  # (N, T) the mean before latent lags carry it on
    propagation: ndarray | None  # (G, T, T)


class TracedBatch:
    """Records a model on a batch. That raises whatever a module raises when it meets a symbol that it cannot use.

    Args:
        model: One that `has_linear_form`, in float64 on the CPU. Its held parameters become constants.
        batch: The units.
        form: The kind of cells.
        linear: Where the coefficients of the index are among the parameters.
    """

    def __init__(self, model: Model, parameters: Parameters, batch: Batch, form: type[Cells], linear: slice) -> None:
        self.batch = batch
        self._linear = linear
        self._inputs = np.ones(len(parameters.names), dtype=bool)
        self._inputs[linear] = False
        self._held = dict(model.index.declarations["coefficients"].held)
        self._design, self._offset, self._pattern = map(bridge.array, (batch.design, batch.offset, batch.pattern))
        self._lengths = model.data.lengths[batch.units]
        self._ones = np.ones((len(batch.units), 1))
        with recording(parameters, self._inputs, _BUDGET + 4 * self._offset.size) as tape:
            pieces = linear_form(model, batch, form)
            self._natural = np.concatenate([numbers_of(tape, own).ravel() for own in parameters.declared()])
            self._terms = [(self._matrices(tape, weights), bridge.array(columns)) for weights, columns in pieces.terms]
            self._propagation = None if pieces.propagation is None else self._matrices(tape, pieces.propagation)
        self._tape = tape
        self._template = pieces.cells
        self._mask = None if pieces.mask is None else pieces.mask.numpy()[self._pattern]
        self._fields = self._varying_fields(pieces.cells)

    def _matrices(self, tape: Tape, tensor: Any) -> _Shared:
        shape = (*self.batch.panel.shape, tensor.shape[-1])
        return _Shared(tape, np.broadcast_to(numbers_of(tape, tensor), shape), self._pattern)

    def _varying_fields(self, cells: Cells) -> dict[str, _Shared]:
        """By the names of `Derivatives`, each flattened to (G, 1, V). Bounds have a pattern for each unit."""
        symbols = {name: field for name, field in vars(cells).items() if isinstance(field, Symbol)}
        numbers = {name: symbol.numbers for name, symbol in symbols.items()}
        found = {}
        if isinstance(cells, MixedCells):
            found = self._varying_fields(cells.within)
            numbers["shifts"] = numbers["shifts"].swapaxes(0, 1)
            numbers["log_weights"] = np.tile(numbers["log_weights"], (len(numbers["shifts"]), 1))
        for name, own in numbers.items():
            pattern = np.arange(len(own)) if name in ("lower", "upper") else self._pattern
            found[name] = _Shared(self._tape, own.reshape(len(own), 1, -1), pattern)
        return found

    def at(self, x: ndarray) -> Position:
        """Move to the (P,) stored parameters."""
        self._tape.replay(x[self._inputs])
        coefficients = x[self._linear].copy()
        for k, value in self._held.items():
            coefficients[k] = value
        impulse = self._offset.copy() if self._mask is None else np.zeros_like(self._offset)
        chain.index(self._design, coefficients, self._lengths, impulse)
        if self._mask is not None:
            impulse = impulse * self._mask + self._offset
        for weights, columns in self._terms:
            chain.products(weights.values, self._pattern, columns, self._lengths, impulse)
        propagation = None if self._propagation is None else self._propagation.values
        mean = torch.from_numpy(self._times(propagation, impulse))
        return Position(self._filled(self._template, mean), impulse, propagation)

    def _times(self, matrices: ndarray | None, vectors: ndarray) -> ndarray:
        if matrices is None:
            return vectors
        found = np.zeros(vectors.shape)
        chain.products(np.ascontiguousarray(matrices), self._pattern, vectors, self._lengths, found)
        return found

    def _filled(self, template: Cells, mean: torch.Tensor) -> Cells:
        fields = vars(template) | {"mean": mean}
        for name, field in fields.items():
            if isinstance(field, Symbol):
                fields[name] = torch.from_numpy(self._tape.values.take(field.numbers))
            elif isinstance(field, Cells):
                fields[name] = self._filled(field, mean)
        return type(template)(**fields)

    def scores(self, position: Position, found: Derivatives) -> ndarray:
        """(N, P) from a kernel's derivatives at the last position."""
        on_tape = np.zeros((len(found.loglik), self._tape.slopes.shape[1]))
        for name, field in self._fields.items():
            own = -found.mean - found.upper if name == "lower" else {"upper": found.upper, **found.shared}[name]
            field.add_scores(self._ones, own.reshape(len(own), -1), on_tape)
        d_impulse = found.mean
        if self._propagation is not None and position.propagation is not None:
            self._propagation.add_scores(found.mean, position.impulse, on_tape)
            d_impulse = self._times(position.propagation.swapaxes(1, 2), found.mean)
        for weights, columns in self._terms:
            weights.add_scores(d_impulse, columns, on_tape)
        scores = np.zeros((len(on_tape), len(self._inputs)))
        scores[:, self._inputs] = on_tape[:, : len(self._tape.inputs)]
        d_index = d_impulse if self._mask is None else d_impulse * self._mask
        chain.coefficient_scores(self._design, d_index, self._lengths, self._linear.start, scores)
        for k in self._held:
            scores[:, self._linear.start + k] = 0
        return scores

    def jacobian(self, x: ndarray) -> ndarray:
        """`Parameters.jacobian` at `x`."""
        self._tape.replay(x[self._inputs])
        found = np.diag(1.0 * ~self._inputs)
        found[:, self._inputs] = self._tape.slopes[self._natural, : len(self._tape.inputs)]
        for k in self._held:
            found[self._linear.start + k] = 0
        return found

    def agrees(self, cells: Cells, x: ndarray) -> bool:
        """Whether the tape gives these cells, which the modules themselves gave at `x`."""
        own = self.at(x).cells
        present = self.batch.present
        pairs = [(own.mean.numpy() * present, cells.mean.numpy() * present)]
        for mine, theirs in [(own, cells), *([(own.within, cells.within)] if isinstance(own, MixedCells) else [])]:  # type: ignore[attr-defined]
            names = (name for name in vars(mine) if name not in ("mean", "pattern", "within"))
            pairs += [
                (getattr(mine, name).numpy(), getattr(theirs, name).numpy())
                for name in names
                if getattr(mine, name) is not getattr(theirs, name)
            ]
        return all(_alike(*pair) for pair in pairs)


@np.errstate(invalid="ignore")
def _alike(first: ndarray, second: ndarray) -> bool:
    """To within the rounding of the largest finite entry."""
    if first.shape != second.shape:
        return False
    size = np.abs(second, out=np.zeros(second.shape), where=np.isfinite(second)).max(initial=0)
    return bool(((np.abs(first - second) <= 1e-9 * size) | (first == second)).all())
