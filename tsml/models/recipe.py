"""From a table to a sample. The first table fixes the columns, and later ones get the same."""

import re
from dataclasses import dataclass, field

import numpy as np
import torch

from tsml.data.collinearity import dependencies
from tsml.data.formulas.evaluation import columns_in
from tsml.data.formulas.syntax import parse_expression
from tsml.data.formulas.terms import Terms, build_terms, complete_rows, split_formula
from tsml.data.panel import ABSENT, GIVEN, MAIN, Columns
from tsml.data.sample import Sample
from tsml.data.table import Table
from tsml.exceptions import DataError, SpecificationError
from tsml.lags.base import LagStructure
from tsml.models.correlated import Correlated, lacks_variation
from tsml.models.initial import assign_roles, equation_name
from tsml.outcomes.base import Outcome, Recorded, refuse_rows

MAX_COLUMNS = 2_000
_TILE = 2_048  # rows that are turned from columns at a time, within the cache
NO_OUTCOME = "the outcome is missing"

Named = dict[str, np.ndarray]


@dataclass
class Recipe:
    """How a model's regressors are made."""

    formula: str
    initial: str
    initial_formula: str | None
    correlated: Correlated | None
    module_formulas: tuple[str, ...]
    offset: str | None
    weights: str | None
    # Learnt from the first table:
    terms: dict[str, Terms] = field(default_factory=dict)
    names: list[str] | None = None
    left_out: dict[str, str] = field(default_factory=dict)  # columns, with the reason

    def __post_init__(self) -> None:
        for name, column in [("weights", self.weights), ("offset", self.offset)]:
            if not isinstance(column, str | None):
                raise SpecificationError(f"{name} must be the name of a column, not a {type(column).__name__}.")

    @property
    def outcomes(self) -> list[str]:
        return split_formula(self.formula)[0]

    @property
    def outcome_columns(self) -> list[str]:
        return [name for outcome in self.outcomes for name in columns_in(parse_expression(outcome).tree)]

    @property
    def rhs(self) -> str:
        return split_formula(self.formula)[1]

    def sample(self, table: Table, recorded: Recorded, outcome: Outcome, lags: LagStructure) -> Sample:
        """The sample of a fit from the first table; from later ones, every row that can be predicted."""
        known, predicting = ~np.isnan(recorded.value), self.names is not None
        shared, reasons = self._usable(table, predicting)
        main = complete_rows(self.rhs, table)
        initial = main if self.initial_formula is None else complete_rows(self.initial_formula, table)
        role = assign_roles(
            table, self.initial, lags, known=known, exact=recorded.lower == recorded.upper, main=main & shared,
            initial=initial & shared, predicting=predicting,
        )  # fmt: skip
        observed = (role >= MAIN) & known
        if predicting:  # a unit with no outcome takes its means over all its rows
            observed |= (role >= MAIN) & (np.bincount(table.unit, observed) == 0)[table.unit]
        reasons |= {NO_OUTCOME: ~known, "a regressor is missing": ~(main & shared)}
        if lags.order:
            others = " or the initial equation's regressors are" if self.initial == "heckman" else " is"
            reasons[f"a lag{others} unavailable"] = ~observed
        dropped = _count_dropped(table, role, observed, reasons)
        if not (role >= MAIN if predicting else observed & (role == MAIN)).any():
            if predicting and lags.order and not known.any():
                raise DataError(f"This model's lags need past outcomes, and the data have no {self.outcomes[0]}.")
            counts = "; ".join(f"{count:,} as {reason}" for reason, count in dropped.items())
            spacing = f" The periods run {table.calendar.describe()}." if lags.order and table.calendar else ""
            raise DataError(f"No row is left for the main equation. Rows left out: {counts or 'none'}.{spacing}")
        rows = np.flatnonzero(role > ABSENT)
        design = self._design(table, role, observed, recorded, outcome)
        terms = self.module_columns(table, role >= MAIN)
        given = role[rows] == GIVEN
        offset = table.numeric(self.offset)[rows] if self.offset else np.zeros(len(rows))
        offset[given] = recorded.value[rows][given] if lags.latent else 0
        lower, upper = np.where(given, -np.inf, recorded.lower[rows]), np.where(given, np.inf, recorded.upper[rows])
        # Limits that are the same in every row take no memory, and a slice keeps them so.
        rule = recorded.rule[rows] if recorded.rule.strides[0] else recorded.rule[: len(rows)]
        return Sample(
            Columns(table, role >= MAIN, terms), rows, role[rows], design, offset, recorded.value[rows], lower, upper,
            rule, dropped,
        )  # fmt: skip

    def _usable(self, table: Table, predicting: bool) -> tuple[np.ndarray, Named]:
        """The rows that have all that every equation needs, and the reasons of some that do not."""
        usable, reasons = np.ones(len(table.frame), dtype=bool), {}
        for text in (*self.module_formulas, *([self._correlated_formula] if self.correlated else [])):
            usable &= complete_rows(text, table)
        if self.offset:
            usable &= ~np.isnan(table.numeric(self.offset))
        if self.weights and not predicting:
            weights = table.numeric(self.weights)
            refuse_rows(weights < 0, table, f"The weight {self.weights} is negative", "Weights must be 0 or more.")
            reasons["the weight is zero or missing"] = ~(weights > 0)
            usable &= weights > 0
        return usable, reasons

    @property
    def _correlated_formula(self) -> str:
        return str(self.correlated and self.correlated.columns or self.rhs)

    def _columns(self, key: str, text: str, table: Table, rows: np.ndarray) -> Named:
        if key in self.terms:
            matrix = self.terms[key].matrix(table, rows)
        else:
            self.terms[key], matrix = build_terms(text, table, rows)
            if key == "main":
                self.left_out |= dict.fromkeys(self.terms[key].single_level, "it has one level in the sample")
        return dict(zip(self.terms[key].names, matrix.T, strict=True))

    def module_columns(self, table: Table, rows: np.ndarray) -> dict[str, Named]:
        return {text: self._spread(f"module {text}", text, table, rows) for text in self.module_formulas}

    def _spread(self, key: str, text: str, table: Table, rows: np.ndarray) -> Named:
        """A formula's columns but the intercept, over all rows of the table."""
        spread = {}
        for name, values in self._columns(key, text, table, rows).items():
            if name != "Intercept":
                spread[name] = np.full(len(rows), np.nan)
                spread[name][rows] = values
        return spread

    def _design(
        self, table: Table, role: np.ndarray, observed: np.ndarray, recorded: Recorded, outcome: Outcome
    ) -> np.ndarray:
        """One block of columns for each equation, zero in the rows of the others."""
        learning = self.names is None
        by_unit = self._correlated_columns(table, observed, learning)
        blocks = {}
        for k in np.unique(role[role >= MAIN]).tolist():
            rows, unit = role == k, table.unit[role == k]
            if k == MAIN:
                columns = self._columns("main", self.rhs, table, rows)
                if not outcome.has_intercept:
                    columns.pop("Intercept", None)
                if self.initial == "wooldridge":
                    _add(columns, _first_outcomes(table, recorded, outcome), unit)
                required = set(columns)
            else:
                columns, required = (
                    self._columns(equation_name(k), self.initial_formula or self.rhs, table, rows),
                    set(),
                )
            _add(columns, by_unit, unit)
            prefix = f"{equation_name(k)}:" if k else ""
            if learning:
                # The first outcome may be a placeholder, to be simulated; a fit checks it.
                self._prune(columns, required, prefix, constant=k == MAIN and not outcome.has_intercept)
            blocks[k] = {prefix + name: values for name, values in columns.items()}
        if self.names is None:
            self.names = [name for block in blocks.values() for name in block]
        role = role[role > ABSENT]
        if len(self.names) > MAX_COLUMNS:
            raise SpecificationError(
                f"The model has {len(self.names):,} regressors, and the limit is {MAX_COLUMNS:,}. Their tensors would "
                f"take {16e-9 * len(role) * len(self.names):,.1f} GB. Unit dummies are what RandomEffect replaces."
            )
        absent = set(self.names).difference(*blocks.values())
        if MAIN in blocks and any(not name.startswith("initial") for name in absent):
            raise DataError(f"These data do not give the model's regressors {', '.join(sorted(absent))}.")
        design = np.zeros((len(role), len(self.names)))
        for k, block in blocks.items():
            rows, own = np.flatnonzero(role == k), [j for j, name in enumerate(self.names) if name in block]
            for start in range(0, len(rows) if own else 0, _TILE):
                tile = np.array([block[self.names[j]][start : start + _TILE] for j in own]).T
                design[rows[start : start + _TILE], own[0] : own[-1] + 1] = tile
        return design

    def _correlated_columns(self, table: Table, observed: np.ndarray, learning: bool) -> Named:
        if self.correlated is None:
            return {}
        if table.unit_name is None:
            raise SpecificationError(f"{type(self.correlated).__name__} needs `unit`.")
        by_unit: Named = {}
        for name, values in self._columns("correlated", self._correlated_formula, table, observed).items():
            label = f"{type(self.correlated).__name__} terms of {name}"
            if learning and name != "Intercept" and (reason := lacks_variation(values, table, observed)):
                self.left_out[label] = reason
            if name != "Intercept" and label not in self.left_out:
                by_unit |= self.correlated.expand(name, values, table, observed)
        return by_unit

    def _prune(self, columns: Named, required: set[str], prefix: str, constant: bool) -> None:
        """Leave out the columns that repeat earlier ones, and refuse if the user asked for one of them."""
        checked = {name: values for name, values in columns.items() if not name.startswith("initial_y")}
        if constant and checked:
            checked = {"the cutpoints": np.ones(len(next(iter(checked.values()))))} | checked
        if not checked or len(checked) > MAX_COLUMNS:
            return
        names = list(checked)
        for j, sources in dependencies(np.array(list(checked.values())).T).items():
            reason = collinearity_text([names[k] for k in sources])
            if names[j] in required:
                raise SpecificationError(
                    f"The regressor {names[j]} is {reason} in the {len(checked[names[j]]):,} rows of the main "
                    "equation. Remove it from the formula."
                )
            self.left_out[prefix + names[j]] = f"it is {reason}"
            del columns[names[j]]


def collinearity_text(sources: list[str]) -> str:
    return f"collinear with {', '.join(sources)}" if sources else "always zero"


def _add(columns: Named, by_unit: Named, unit: np.ndarray) -> None:
    for name, values in by_unit.items():
        if name in columns:
            raise SpecificationError(
                f"The model adds a regressor {name}, and the formula has one too. Rename the column."
            )
        columns[name] = values[unit]


def _first_outcomes(table: Table, recorded: Recorded, outcome: Outcome) -> Named:
    known = np.flatnonzero(~np.isnan(recorded.value))[::-1]
    first = np.zeros(len(table.units))
    first[table.unit[known]] = recorded.value[known]
    states = outcome.as_states(torch.from_numpy(first)).numpy()
    return {f"initial_y{suffix}": values for suffix, values in zip(outcome.states, states.T, strict=True)}


def _count_dropped(table: Table, role: np.ndarray, observed: np.ndarray, reasons: Named) -> dict[str, int]:
    """Each row that is no observation, under the first reason that fits."""
    reasons = {
        "the outcome is missing and is integrated out": role >= MAIN,
        "the row only supplies a lag": role == GIVEN,
        **reasons,
    }
    counts, left = (
        {re.sub(r"^missing (\w+)$", r"the \1 is missing", reason): n for reason, n in table.dropped.items()},
        ~observed,
    )
    for reason, rows in reasons.items():
        counts[reason], left = int((left & rows).sum()), left & ~rows
    return {reason: count for reason, count in counts.items() if count}
