"""What an error or lag module sees of the data."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsml.data.table import Table
from tsml.exceptions import DataError, SpecificationError

# A row's role. 1, 2, ... are the first rows of a spell, which have their own equations under Heckman.
MAIN, GIVEN, ABSENT = 0, -1, -2


class Columns:
    """The columns that modules may read, over all rows of a table. It records which ones they do read."""

    def __init__(self, table: Table, modelled: np.ndarray, terms: Mapping[str, Mapping[str, np.ndarray]]) -> None:
        self.table, self._modelled, self.terms = table, modelled, terms
        self._computed = {name: values for columns in terms.values() for name, values in columns.items()}
        self.used: dict[str, np.ndarray] = {}

    def replaced(self, values: Mapping[str, np.ndarray]) -> "Columns":
        """The same, with other values in columns that have been read."""
        other = Columns(self.table, self._modelled, self.terms)
        other.used = self.used | dict(values)
        return other

    def read(self, name: str) -> np.ndarray:
        if name not in self.used:
            values = self._computed[name] if name in self._computed else self.table.numeric(name)
            missing = np.isnan(values)
            if (missing & self._modelled).any():
                row = self.table.describe_row(int((missing & self._modelled).argmax()))
                raise DataError(
                    f"A module reads the column {name!r}, which is missing in {row}. Drop such rows, "
                    f"or set `formulas = ({name!r},)` on the module to have them dropped."
                )
            self.used[name] = np.where(missing, 0.0, values)
        return self.used[name]


class Panel:
    """Units side by side, each with its rows in time order, padded at the end to a common length T.

    Tensors have the shape (..., T). Units that are alike in all that the modules read appear once.
    Whatever a module computes for the padding is ignored, but it must be finite.
    """

    def __init__(self, columns: Columns, rows: np.ndarray, role: np.ndarray, like: Tensor) -> None:
        self._columns, self._rows, self.role = columns, rows, role
        self.dtype, self.device = like.dtype, like.device
        self._read: dict[str, Tensor] = {}
        self._as_rows: Panel | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self._rows.shape

    def head(self, length: int) -> "Panel":
        """Each unit's first rows."""
        return Panel(self._columns, self._rows[..., :length], self.role[..., :length], self.tensor(0.0))

    def as_rows(self) -> "Panel":
        """Each cell as a unit of its own, for variances without covariances."""
        if self._as_rows is None:
            self._as_rows = Panel(self._columns, self._rows.reshape(-1, 1), self.role.reshape(-1, 1), self.tensor(0.0))
        return self._as_rows

    def tensor(self, values: Any) -> Tensor:
        """Numbers on the panel's device, with reals in its precision."""
        result = torch.as_tensor(np.asarray(values), device=self.device)
        return result.to(self.dtype) if result.is_floating_point() else result

    @cached_property
    def periods(self) -> np.ndarray:
        """`time` as NumPy integers. Padding and future rows repeat a unit's last row, and count on from it."""
        period = self._columns.table.period
        if period is None:
            raise SpecificationError("These errors or lags need the order of a unit's rows. Name its column in `time`.")
        return period[self._rows] + np.cumsum(np.diff(self._rows, prepend=-1) == 0, axis=-1)

    @cached_property
    def time(self) -> Tensor:
        """(..., T) periods since the earliest one in the data."""
        return self.tensor(self.periods.astype(float))

    @cached_property
    def distance(self) -> Tensor:
        """(..., T, T) integers: how many periods the row's time lies after the column's."""
        return self.tensor(self.periods[..., :, None] - self.periods[..., None, :])

    @cached_property
    def gaps(self) -> tuple[np.ndarray, Tensor]:
        """The distinct absolute distances in increasing order, and each pair's (..., T, T) index in them."""
        gap = np.abs(self.periods[..., :, None] - self.periods[..., None, :])
        distinct = np.flatnonzero(np.bincount(gap.ravel())) if gap.max() < 100_000 else np.unique(gap)
        return distinct, self.tensor(np.searchsorted(distinct, gap))

    @cached_property
    def mask(self) -> Tensor:
        """(..., T) true where a row has a disturbance: not for padding, nor for rows that only supply a lag."""
        return self.tensor(self.role >= MAIN)

    @cached_property
    def main(self) -> Tensor:
        """(..., T) 1 where a row follows the main equation, otherwise 0."""
        return self.tensor(1.0 * (self.role == MAIN))

    @cached_property
    def equation(self) -> Tensor:
        """(..., T) integers: k for the k-th initial equation, otherwise 0."""
        return self.tensor(np.maximum(self.role, MAIN).astype(np.int64))

    def column(self, name: str) -> Tensor:
        """(..., T) values of a numeric column, or of a term of one of the module's `formulas`."""
        if name not in self._read:
            self._read[name] = self.tensor(self._columns.read(name)[self._rows])
        return self._read[name]

    def terms(self, formula: str) -> tuple[str, ...]:
        """The column names that one of the module's `formulas` expands to, without an intercept."""
        return tuple(self._columns.terms[formula])

    def label(self, period: int) -> str:
        """A period as the data write it, such as 1981 or 2001Q3."""
        calendar = self._columns.table.calendar
        return calendar.label(int(period)) if calendar else str(period)
