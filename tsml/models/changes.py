"""A variable's change, carried through the transforms and interactions of the main equation.

Mundlak and Chamberlain terms and the first outcome describe the unit, so they stay as they are.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from tsml.data.formulas.terms import evaluate
from tsml.data.panel import MAIN
from tsml.data.table import Table
from tsml.data.table_values import is_numeric, label_text
from tsml.exceptions import SpecificationError

if TYPE_CHECKING:
    from tsml.models.panel_base import PanelBase


@dataclass(frozen=True)
class Setting:
    """The sample's rows under other values of some variables."""

    design: np.ndarray  # (n, K)
    columns: dict[str, np.ndarray]  # those that modules read, over the table's rows


@dataclass(frozen=True)
class Change:
    name: str
    before: Setting
    after: Setting
    step: np.ndarray | None  # (n,) how far a continuous variable moves between the two; None for a discrete change


def lag_name(name: str, k: int) -> str:
    return f"lag({name})" if k == 1 else f"lag({name}, {k})"


def _listed(variables: str | Sequence[str]) -> list[str]:
    return [variables] if isinstance(variables, str) else [str(name) for name in variables]


def select_lags(effects: Callable[[], dict[str, Tensor]], variables: str | Sequence[str] | None) -> dict[str, Tensor]:
    """The effects of past outcomes that a user names; by default all."""
    if variables is None:
        return effects()
    wanted = [name for name in _listed(variables) if name.startswith("lag(")]
    found = effects() if wanted else {}
    for name in wanted:
        if not any(own.startswith(name) for own in found):
            raise SpecificationError(f"This model has no past outcome {name}. It has {', '.join(found) or 'none'}.")
    return {name: effect for name, effect in found.items() if name.startswith(tuple(wanted))}


class Variables:
    def __init__(self, model: PanelBase, at: Mapping[str, Any] | str | None = None) -> None:
        self.model, self.table, self.sample = model, model.data.table, model.data
        self.main = np.zeros(len(self.table.frame), dtype=bool)
        self.main[self.sample.rows[self.sample.role == MAIN]] = True
        self._computed = {name for columns in self.sample.columns.terms.values() for name in columns}
        self.levels, self.names = self._regressors()
        if isinstance(at, str) and at == "means":
            at = {
                name: self._mean(name)
                for name in self.names
                if self._categories(name) is None and not self._is_dummy(name)
            }
        if not (at is None or isinstance(at, Mapping)):
            raise SpecificationError(f"at must be 'means' or a mapping such as {{'age': 30}}, not {at!r}.")
        for name, value in (at or {}).items():
            if not pd.api.types.is_scalar(value) or pd.isna(value):
                raise SpecificationError(
                    f"at must give {name} one value, not {value!r}. For several, call it for each."
                )
        self.at = {self.resolve(name): value for name, value in (at or {}).items()}
        self.base = self.setting({})

    def _regressors(self) -> tuple[dict[str, list[str]], list[str]]:
        """The levels of each categorical factor, and the variables."""
        terms = [own for key, own in self.model.recipe.terms.items() if key == "main" or key.startswith("module ")]
        direct = [name for name in self.sample.columns.used if name not in self._computed]
        names = map(self.table.resolve, [*(name for own in terms for name in own.variables), *direct])
        return {factor: levels for own in terms for factor, levels in own.levels.items()}, list(dict.fromkeys(names))

    def resolve(self, name: str) -> str:
        if self.table.resolve(name) not in self.names:
            raise SpecificationError(f"{name} is not a regressor. The regressors are {', '.join(self.names)}.")
        return self.table.resolve(name)

    def select(self, variables: str | Sequence[str] | None) -> list[str]:
        """The regressors that a user names; by default all."""
        if variables is None:
            return self.names
        return [self.resolve(name) for name in _listed(variables) if not name.startswith("lag(")]

    def _mean(self, name: str) -> float:
        rows = self.sample.role == MAIN
        weights = None if self.model.weights is None else self.model.weights[self.sample.unit[rows]]
        return float(np.average(self.table.numeric(name)[self.sample.rows[rows]], weights=weights))

    def _categories(self, name: str) -> tuple[str, list[str]] | None:
        """The factor and its levels, if the formula takes this variable as categories."""
        pattern = rf"`?{re.escape(name)}`?|C\(\s*`?{re.escape(name)}`?\s*(,.*)?\)"
        return next(
            ((factor, levels) for factor, levels in self.levels.items() if re.fullmatch(pattern, factor, re.I)), None
        )

    def _is_dummy(self, name: str) -> bool:
        values = evaluate(f"`{name}`", self.table)[self.main].dropna()
        return not is_numeric(values) or set(values.unique()) == {0, 1}

    def _with(self, values: Mapping[str, Any]) -> Table:
        frame = self.table.frame.copy(deep=False)
        for name, value in values.items():  # what is missing stays so, or lag(x) would gain rows
            frame[name] = pd.Series(value, frame.index).where(self.table.frame[name].notna())
        return replace(self.table, frame=frame)

    def setting(self, values: Mapping[str, Any]) -> Setting:
        recipe, used = self.model.recipe, self.sample.columns.used
        if not (values or self.at):
            return Setting(self.sample.design, used)
        table, design, names = self._with({**self.at, **values}), self.sample.design.copy(), recipe.names or []
        terms, rows = recipe.terms["main"], np.flatnonzero(self.sample.role == MAIN)
        for name, column in zip(terms.names, terms.matrix(table, self.main).T, strict=True):
            if name in names:
                design[rows, names.index(name)] = column
        computed = {name: v for own in recipe.module_columns(table, self.main).values() for name, v in own.items()}
        fresh = {name: computed[name] if name in computed else table.numeric(name) for name in used}
        return Setting(design, {name: np.where(self.main, fresh[name], used[name]) for name in used})

    def changes(self, name: str) -> Iterator[Change]:
        """Each level against the base, 0 to 1 for a dummy, or a small step either way."""
        categories = self._categories(name)
        if categories is None and not self._is_dummy(name):
            yield self._continuous(name)
            return
        factor, levels = categories or (name, [])
        values = evaluate(f"`{name}`", self.table)
        seen = {label_text(value): value for value in values.dropna().unique()}
        if categories is None and is_numeric(values):
            yield Change(name, self.setting({name: 0}), self.setting({name: 1}), None)
            return
        levels = levels or sorted(seen)
        base = self.setting({name: seen.get(levels[0], levels[0])})
        for level in levels[1:]:
            yield Change(f"{factor}[T.{level}]", base, self.setting({name: seen.get(level, level)}), None)

    def _continuous(self, name: str) -> Change:
        values = self._with(self.at).numeric(name)
        own = self.table.numeric(name)
        size, least, most = float(np.nanstd(own)) or 1.0, np.nanmin(own), np.nanmax(own)
        # Small beside a positive value, for a log; and not past the data's range, for a root or a spline.
        step = 1e-5 * np.where((least >= 0) & (values > 0), np.minimum(size, values), size)
        inside = (least <= values) & (values <= most) & (least < most)
        low, high = (np.where(inside, end.clip(least, most), end) for end in (values - step, values + step))
        before, after = self.setting({name: low}), self.setting({name: high})
        near = [self.setting({name: (values + end) / 2}).design for end in (low, high)]
        # A threshold such as I(age > 30) has no slope: over half the step, it moves as much as over the whole.
        jumps = np.abs(near[1] - near[0]) > 0.9 * np.abs(after.design - before.design)
        after = replace(after, design=np.where(jumps, before.design, after.design))
        same = all((before.columns[key] == after.columns[key]).all() for key in before.columns)
        if same and (after.design == before.design).all():
            return Change(f"{name} (+1)", self.base, self.setting({name: values + 1}), None)
        return Change(name, before, after, np.nan_to_num(high - low, nan=1)[self.sample.rows])
