"""One batch's cells and scores from a tape, without torch's modules or autograd.

In a small fit those cost several times as much as the kernels. Here the chain rule runs in compiled code, and gives
every unit's scores for the price of their sum.
"""

import numpy as np
import torch
from numpy import ndarray

from tsml.data.sample import Batch
from tsml.kernels.cells import Cells
from tsml.kernels.constants import WIDTH
from tsml.kernels.numba import bridge, chain
from tsml.kernels.numba.passes import AnyPass, Derivatives
from tsml.likelihood.linear_form import linear_form
from tsml.likelihood.model import Model
from tsml.support.parameters import Parameters
from tsml.tracing.operations import recording
from tsml.tracing.symbol import Symbol, numbers_of
from tsml.tracing.tape import Tape

_BUDGET = 250_000  # entries of tensors: recording them takes as long as a few evaluations by autograd
_NO_ROWS = np.empty((0, 0))


class _Shared:
    """A tensor on a closed tape, with a row for each pattern.

    Args:
        tape: The tape.
        numbers: Of the instructions, in the shape of `values`.
        by_pattern: The same as (G, T, V) matrices.
        pattern: (N,) each unit's.
    """

    def __init__(self, tape: Tape, numbers: ndarray, by_pattern: ndarray, pattern: ndarray) -> None:
        self._tape = tape
        self._numbers = np.ascontiguousarray(numbers)
        self.values = np.empty(numbers.shape)
        patterns, *places = np.nonzero(varying := tape.varies(by_pattern))
        ends = patterns.searchsorted(np.arange(len(by_pattern) + 1))
        self._entries = (pattern, ends, np.array([*places, by_pattern[varying]]).T.copy(), tape.slopes)
        self._lanes = np.empty((1, WIDTH))

    def refresh(self) -> None:
        """Take `values` from the tape's last replay."""
        self._tape.values.take(self._numbers, out=self.values, mode="clip")

    def add_scores(self, left: ndarray, right: ndarray, units: ndarray, scores: ndarray) -> None:
        """Given that a unit's derivative in its matrix is the outer product of its `left` and its `right`."""
        chain.entry_scores(left, right, *self._entries, units, self._tape.positions, self._lanes, scores)


class Buffers:
    """Memory for the means of batches that take turns, of up to so many cells."""

    def __init__(self, cells: int) -> None:
        self.mean, self.impulse = np.zeros((2, cells))
        self.holds: tuple[int, bytes] | None = None  # whose they are, and at which point
        self.last: tuple[AnyPass, Derivatives] | None = None  # the last kernel to run on them, and what it gave


class TracedBatch:
    """Records a model on a batch. That raises whatever a module raises when it meets a symbol that it cannot use.

    Args:
        model: One that `has_linear_form`, in float64 on the CPU. Its held parameters become constants.
        parameters: The model's.
        batch: The units.
        form: The kind of cells.
        linear: Where the coefficients of the index are among the parameters.
        buffers: For its means.

    Attributes:
        cells: Valid from a `move_to` until the next one of any batch with these buffers.
    """

    def __init__(
        self, model: Model, parameters: Parameters, batch: Batch, form: type[Cells], linear: slice, buffers: Buffers
    ) -> None:
        self.batch = batch
        self._linear = linear
        self._held = dict(model.index.declarations["coefficients"].held)
        on_tape = np.ones(len(parameters.names), dtype=bool)
        on_tape[linear] = False
        with recording(parameters, on_tape, _BUDGET + 4 * batch.offset.numel()) as tape:
            pieces = linear_form(model, batch, form)
            self._natural = np.concatenate([numbers_of(tape, own).ravel() for own in parameters.declared()])
            weights = [numbers_of(tape, own) for own, _ in pieces.terms]
            propagation = None if pieces.propagation is None else numbers_of(tape, pieces.propagation)
        self._tape = tape
        self._design, self._offset, self._pattern = map(bridge.array, (batch.design, batch.offset, batch.pattern))
        self._units = np.ascontiguousarray(batch.units, dtype=np.int64)
        self._lengths = model.data.lengths[batch.units]
        self._mask = _NO_ROWS > 0 if pieces.mask is None else pieces.mask.numpy()[self._pattern]
        self._shared: list[_Shared] = []
        columns = (bridge.array(own) for _, own in pieces.terms)
        self._terms = list(zip(map(self._matrices, weights), columns, strict=True))
        self._propagation = None if propagation is None else self._matrices(propagation)
        self._buffers = buffers
        shape = self._offset.shape
        self._mean, impulse = (own[: self._offset.size].reshape(shape) for own in (buffers.mean, buffers.impulse))
        self._impulse = self._mean if propagation is None else impulse  # the mean before latent lags carry it on
        self._fields: dict[str, _Shared] = {}  # by their names in `Derivatives`
        self.cells = self._on_buffers(pieces.cells)

    def _matrices(self, numbers: ndarray) -> _Shared:
        numbers = np.broadcast_to(numbers, (*self.batch.panel.shape, numbers.shape[-1]))
        self._shared.append(_Shared(self._tape, numbers, numbers, self._pattern))
        return self._shared[-1]

    def _on_buffers(self, cells: Cells) -> Cells:
        """The cells with a tensor in the place of each symbol."""
        fields = vars(cells) | {"mean": torch.from_numpy(self._mean)}
        for name, field in fields.items():
            if isinstance(field, Cells):
                fields[name] = self._on_buffers(field)
            elif isinstance(field, Symbol):
                rows = self._by_pattern(name, field.numbers)
                pattern = np.arange(len(rows)) if name in ("lower", "upper") else self._pattern
                self._fields[name] = _Shared(self._tape, field.numbers, rows.reshape(len(rows), 1, -1), pattern)
                self._shared.append(self._fields[name])
                fields[name] = torch.from_numpy(self._fields[name].values)
        return type(cells)(**fields)

    def _by_pattern(self, name: str, numbers: ndarray) -> ndarray:
        """A field with the patterns first, as a mixture's are not. Bounds have a pattern for each unit."""
        if name == "log_weights":
            return np.tile(numbers, (self.batch.panel.shape[0], 1))
        return numbers.swapaxes(0, 1) if name == "shifts" else numbers

    @property
    def propagation(self) -> ndarray | None:
        """(G, T, T) the matrices that lead from the index to the mean, if there are latent lags."""
        return None if self._propagation is None else self._propagation.values

    def move_to(self, x: ndarray) -> Cells:
        """Bring `cells` to the (P,) stored parameters, and return them."""
        if self._buffers.holds == (place := (id(self), x.tobytes())):
            return self.cells
        self._buffers.holds = place
        self._buffers.last = None
        self._tape.replay(x)
        for shared in self._shared:
            shared.refresh()
        coefficients = x[self._linear].copy()
        for k, value in self._held.items():
            coefficients[k] = value
        chain.index(self._design, coefficients, self._mask, self._offset, self._lengths, self._impulse)
        for weights, columns in self._terms:
            chain.products(weights.values, self._pattern, columns, self._lengths, True, self._impulse)
        if self._propagation is not None:
            chain.products(self._propagation.values, self._pattern, self._impulse, self._lengths, False, self._mean)
        return self.cells

    def derivatives(self, kernel: AnyPass) -> Derivatives:
        """Run a kernel on `cells`, unless it was the last to run there."""
        buffers = self._buffers
        if buffers.last is None or buffers.last[0] is not kernel:
            buffers.last = (kernel, kernel.derivatives(in_bounds="upper" in self._fields))
        return buffers.last[1]

    def fill(self, kernel: AnyPass, values: ndarray, scores: ndarray) -> None:
        """Run a kernel on `cells`, and write the batch's rows of all units' (N,) values and (N, P) zero scores.

        The columns of held parameters mean nothing.
        """
        found = self.derivatives(kernel)
        units = self._units
        values[units] = found.loglik
        for name, field in self._fields.items():
            own = -found.mean - found.upper if name == "lower" else found.shared.get(name, found.upper)
            field.add_scores(_NO_ROWS, own.reshape(len(own), -1), units, scores)
        d_impulse = found.mean
        if self._propagation is not None:
            self._propagation.add_scores(found.mean, self._impulse, units, scores)
            d_impulse = np.empty(self._mean.shape)
            transposed = self._propagation.values.swapaxes(1, 2).copy()
            chain.products(transposed, self._pattern, found.mean, self._lengths, False, d_impulse)
        for weights, columns in self._terms:
            weights.add_scores(d_impulse, columns, units, scores)
        chain.coefficient_scores(self._design, self._mask, d_impulse, self._lengths, units, self._linear.start, scores)

    def jacobian(self, x: ndarray) -> ndarray:
        """`Parameters.jacobian` at `x`."""
        self.move_to(x)
        found = np.eye(len(x))
        found[:, self._tape.positions] = self._tape.slopes[self._natural, : len(self._tape.positions)]
        for k in self._held:
            found[self._linear.start + k] = 0
        return found

    def agrees(self, cells: Cells, x: ndarray) -> bool:
        """Whether the tape gives these cells, which the modules themselves gave at `x`."""
        own = self.move_to(x)
        present = self.batch.present
        return _alike(self._mean * present, cells.mean.numpy() * present) and _same_fields(own, cells)


def _same_fields(first: Cells, second: Cells) -> bool:
    """All but the means."""
    pairs = ((field, getattr(second, name)) for name, field in vars(first).items() if name != "mean")
    return all(
        a is b or (_same_fields(a, b) if isinstance(a, Cells) else _alike(a.numpy(), b.numpy())) for a, b in pairs
    )


@np.errstate(invalid="ignore")
def _alike(first: ndarray, second: ndarray) -> bool:
    """To within the rounding of the largest finite entry."""
    if first.shape != second.shape:
        return False
    size = np.abs(second, out=np.zeros(second.shape), where=np.isfinite(second)).max(initial=0)
    return bool(((np.abs(first - second) <= 1e-9 * size) | (first == second)).all())
