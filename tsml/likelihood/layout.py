"""How a model's equations lie over a table: the base of panels, systems and misreported histories."""

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsml.data.formulas.evaluation import columns_in
from tsml.data.formulas.logarithm import rate_and_constant, unwrapped
from tsml.data.formulas.syntax import parse_expression
from tsml.data.formulas.terms import Terms
from tsml.data.panel import MAIN
from tsml.data.periods import Calendar
from tsml.data.sample import Sample
from tsml.data.table import Table
from tsml.exceptions import SpecificationError
from tsml.likelihood.equation import Equation, Named, Regressors
from tsml.outcomes.base import refuse_rows


class Keys(NamedTuple):
    """The columns that identify a row, and the calendar of the first table."""

    unit: str | None = None
    time: str | None = None
    calendar: Calendar | None = None


@dataclass(kw_only=True, eq=False)
class Layout:
    """From a table to a sample. The first table fixes the columns, and later ones get the same."""

    equations: list[Equation]
    keys: Keys = Keys()
    weights: str | None = None
    offset: str | None = None
    modules: dict[str, Regressors] = field(default_factory=dict)  # the formulas that errors and lags read
    # Learnt from the first table:
    left_out: dict[str, str] = field(default_factory=dict)  # columns, with the reason
    dummies: dict[str, bool] = field(default_factory=dict)  # for each variable, whether it is 0/1

    def __post_init__(self) -> None:
        for name, column in [("weights", self.weights), ("offset", self.offset)]:
            if not isinstance(column, str | None):
                raise SpecificationError(f"{name} must be the name of a column, not a {type(column).__name__}.")

    def learn(self, table: Table) -> Sample:
        """The sample of a fit."""
        raise NotImplementedError

    def apply(self, table: Table, known: Sample | None) -> Sample:
        """Every row of a later table that can be predicted. Units that are `known` keep their own terms."""
        raise NotImplementedError

    def blocks(self) -> list[tuple[Terms, dict[str, int]]]:
        """The formulas through which a variable moves a row's own index, with their columns' places in the design."""
        raise NotImplementedError

    def rule(self, table: Table) -> np.ndarray | None:
        """`Sample.rule` over a table's rows, if variables can move it."""
        return self.equations[0].outcome.rule(table)

    @property
    def outcome_names(self) -> list[str]:
        return list(dict.fromkeys(name for equation in self.equations for name in equation.outcomes))

    @property
    def outcome_columns(self) -> list[str]:
        return list(dict.fromkeys(name for equation in self.equations for name in equation.outcome_columns))

    @property
    def formulas(self) -> list[Terms]:
        """Those through which a variable moves a row's own outcome."""
        return [*(terms for terms, _ in self.blocks()), *(own.terms for own in self.modules.values())]

    def variables(self, table: Table) -> list[str]:
        """The columns that those formulas read."""
        return list(dict.fromkeys(table.resolve(name) for terms in self.formulas for name in terms.variables))

    def learn_dummies(self, sample: Sample) -> None:
        """So that a variable's effect is of the same kind whichever of its values later data have."""
        rows = sample.rows[sample.role == MAIN]
        self.dummies = {name: is_dummy(sample.table.column(name), rows) for name in self.variables(sample.table)}

    def outcomes_among_regressors(self, table: Table) -> list[str]:
        """The outcomes' columns that a formula reads too, as in y ~ lag(y)."""
        used = self.variables(table)
        return [table.resolve(name) for name in self.outcome_columns if table.has(name) and table.resolve(name) in used]

    def module_columns(self, table: Table, rows: np.ndarray) -> dict[str, Named]:
        """For each formula that a module reads, its columns but the intercept, over all rows of the table."""
        return {
            text: {name: spread(values, rows) for name, values in own.on(table, rows).items() if name != "Intercept"}
            for text, own in self.modules.items()
        }

    def weighted_rows(self, table: Table) -> np.ndarray:
        """(n,) the rows that have a weight above zero; all of them without weights."""
        if self.weights is None:
            return np.ones(len(table.frame), dtype=bool)
        weights = table.numeric(self.weights)
        refuse_rows(weights < 0, table, f"The weight {self.weights} is negative", "Weights must be 0 or more.")
        return weights > 0

    def unit_weights(self, sample: Sample, *, strict: bool) -> np.ndarray | None:
        """(N,) if the table has the weights. With `strict`, they must not change within a unit."""
        if self.weights is None or not sample.table.has(self.weights):
            return None
        values = sample.table.numeric(self.weights)
        if strict:
            sample.by_unit(values, f"The weight {self.weights}", "A sampling weight belongs to a whole unit.")
        return np.nan_to_num(np.fmax.reduceat(values[sample.rows], sample.starts))

    def written(self, sample: Sample, values: np.ndarray) -> Iterator[tuple[str, pd.Series]]:
        """Simulated values as columns of the data: each outcome, indexed by the positions of the rows it replaces."""
        rows = sample.passed & (sample.observed if sample.has_outcome else True)
        equation = self.equations[0]
        columns = equation.outcome.write(values[rows], sample.rule[rows])
        for outcome, column in zip(equation.outcomes, columns, strict=True):
            yield outcome, column.set_axis(sample.table.position[sample.rows[rows]])

    def simulated_data(self, sample: Sample, values: np.ndarray) -> pd.DataFrame:
        """A copy of the user's data with simulated values of the sample's rows. Missing outcomes stay missing."""
        data = sample.table.source.copy()
        for outcome, column in self.written(sample, values):
            name, inverse = column_behind(outcome, sample.table)
            column = inverse(column)
            others = data[name].reset_index(drop=True).drop(column.index).dropna()
            if len(others):
                categorical = isinstance(column.dtype, pd.CategoricalDtype)
                column = pd.concat([column, others.astype(column.dtype) if categorical else others])
            data[name] = column.reindex(range(len(data))).array
        return data


def is_dummy(column: pd.Series, rows: np.ndarray) -> bool:
    """Whether a column has the values 0 and 1 in these rows, and no other."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        if np.abs(column.values[rows[:20]]).max(initial=0) > 1:  # which settles it for most columns
            return False
        values = column.values[rows]
        zero, one = values == 0, values == 1
        return bool(zero.any() and one.any() and (zero | one | np.isnan(values)).all())
    if not column.take(rows[:100]).dropna().isin([0, 1, "0", "1"]).all():
        return False
    return set(pd.to_numeric(column.take(rows).dropna(), errors="coerce").unique()) == {0, 1}


def spread(values: np.ndarray, rows: np.ndarray, elsewhere: float = np.nan) -> np.ndarray:
    """Values of the rows in a mask, over all rows."""
    result = np.full(len(rows), elsewhere, dtype=float)
    result[rows] = values
    return result


def count_dropped(table: Table, dropped: np.ndarray, reasons: Named) -> dict[str, int]:
    """The rows that the table left out, and then each `dropped` row under the first reason that fits."""
    counts = {re.sub(r"^missing (\w+)$", r"the \1 is missing", reason): n for reason, n in table.dropped.items()}
    for reason, rows in reasons.items():
        counts[reason] = int((dropped & rows).sum())
        dropped = dropped & ~rows
    return {reason: count for reason, count in counts.items() if count}


def column_behind(outcome: str, table: Table) -> tuple[str, Callable]:
    """The name in the user's data of the column that an outcome is made of, and the function back to its values."""
    name = outcome
    logarithm = None
    if not table.has(outcome):
        tree = unwrapped(parse_expression(outcome).tree)
        logarithm = rate_and_constant(tree)
        if logarithm is None and not isinstance(tree, ast.Name):
            raise SpecificationError(
                f"simulate cannot write {outcome} back to a column. Make the outcome a column first."
            )
        (name,) = columns_in(tree)

    def inverse(values: pd.Series) -> pd.Series:
        if logarithm is None:
            return values
        rate, constant = logarithm
        if constant > 0:  # in this form, a value that is censored at log(constant) becomes exactly 0
            return constant * np.expm1(rate * values - np.log(constant))
        return np.exp(rate * values) - constant

    return table.source.columns[table.frame.columns.get_loc(table.resolve(name))], inverse
