"""A fitted panel model apart from its data: saved, restored, and put on other data."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tsml.data.formulas_evaluation import columns_in
from tsml.data.formulas_syntax import parse_expression
from tsml.data.periods import Calendar
from tsml.data.table import Table, build_table
from tsml.errors.base import ErrorStructure, ErrorSum
from tsml.exceptions import SpecificationError, TsmlError
from tsml.lags.base import LagStructure, LagSum
from tsml.models import checks, saving
from tsml.models.index import LinearIndex
from tsml.outcomes.base import Outcome

if TYPE_CHECKING:
    from tsml.models.panel import PanelModel


def specification(model: PanelModel) -> dict[str, Any]:
    if not isinstance(model.index, LinearIndex):
        raise SpecificationError("Its mean is an nn.Module, which JSON cannot store.")
    unit, time, calendar = model.keys
    return {
        "unit": unit,
        "time": time,
        "calendar": calendar and calendar.to_dict(),
        "recipe": saving.recipe_entry(model.recipe),
        "outcome": saving.module_entry(model.outcome),
        "errors": [saving.module_entry(part) for part in model.errors.terms()],
        "lags": [saving.module_entry(part) for part in model.lags.terms()],
    }


def restore(model: PanelModel, saved: dict[str, Any]) -> None:
    model.keys = saved["unit"], saved["time"], saved["calendar"] and Calendar.from_dict(saved["calendar"])
    model.recipe = saving.restore_recipe(saved["recipe"])
    errors = ErrorSum(saving.restore_module(ErrorStructure, entry) for entry in saved["errors"])
    lags = LagSum(saving.restore_module(LagStructure, entry) for entry in saved["lags"])
    model.assemble(saving.restore_module(Outcome, saved["outcome"]), errors, lags)


def _has(table: Table, name: str | None) -> bool:
    try:
        return name is None or bool(table.resolve(name))
    except TsmlError:
        return False


def with_data(model: PanelModel, data: Any) -> PanelModel:
    other, (unit, time, calendar) = copy.deepcopy(model), model.keys
    table = build_table(data, None, None)
    alone = not model.order and model.recipe.correlated is None and all(p.stationary for p in model.errors.terms())
    if alone and not (_has(table, unit) and _has(table, time)):  # each row can be predicted by itself
        table = replace(table, period=np.zeros(len(table.frame), dtype=np.int64))
    elif unit is not None:
        table = replace(build_table(table.source, unit, time, calendar=calendar), from_file=table.from_file)
    for outcome in model.recipe.outcomes:
        absent = [name for name in columns_in(parse_expression(outcome).tree) if not _has(table, name)]
        table = replace(table, frame=table.frame.assign(**dict.fromkeys(absent, np.nan)))
    recorded = other.outcome.read(table, other.recipe.outcomes)
    other.has_outcome = not np.isnan(recorded.value).all()
    other.data = other.recipe.sample(table, recorded, other.outcome, other.lags)
    other.weights, weights = None, other.recipe.weights
    if weights is not None and _has(table, weights):
        other.weights = np.nan_to_num(table.numeric(weights))[
            other.data.rows[other.data.starts + other.data.lengths - 1]
        ]
    checks.probe(other)
    return other
