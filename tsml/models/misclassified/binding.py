"""A fitted model apart from its data: saved, restored, and put on other data."""

from __future__ import annotations

import copy
from dataclasses import replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from tsml.data.formulas_evaluation import columns_in
from tsml.data.formulas_syntax import parse_expression
from tsml.data.periods import Calendar
from tsml.data.table import Table, build_table
from tsml.data.table_values import label_text
from tsml.errors.base import ErrorStructure, ErrorSum
from tsml.exceptions import DataError
from tsml.lags.base import LagStructure, LagSum
from tsml.models import saving
from tsml.models.misclassified import checks
from tsml.outcomes.base import Outcome

if TYPE_CHECKING:
    from tsml.models.misclassified.model import MisclassifiedProbit

VERSION = 1


def specification(model: MisclassifiedProbit) -> dict[str, Any]:
    (unit, time, calendar), first = model.keys, model.first_period
    if first is not None:
        first = (
            int(first)
            if isinstance(first, Integral)
            else float(first)
            if isinstance(first, Real)
            else label_text(first)
        )
    return {
        "version": VERSION,
        "unit": unit,
        "time": time,
        "calendar": calendar.to_dict(),
        "first_period": first,
        "imputed": model.imputed,
        "misreporting": model.misreporting,
        "weights": model.weight_name,
        "recipe": saving.recipe_entry(model.recipe),
        "outcome": saving.module_entry(model.outcome),
        "errors": [saving.module_entry(part) for part in model.errors.terms()],
        "lags": [saving.module_entry(part) for part in model.lags.terms()],
    }


def restore(model: MisclassifiedProbit, saved: dict[str, Any]) -> None:
    if saved["version"] != VERSION:
        raise DataError(f"The saved model has the version {saved['version']}; this tsml reads {VERSION}. Upgrade it.")
    model.keys = saved["unit"], saved["time"], Calendar.from_dict(saved["calendar"])
    model.first_period, model.imputed = saved["first_period"], dict(saved["imputed"])
    model.misreporting, model.weight_name = saved["misreporting"], saved["weights"]
    model.recipe = saving.restore_recipe(saved["recipe"])
    model.outcome = saving.restore_module(Outcome, saved["outcome"])
    errors = ErrorSum(saving.restore_module(ErrorStructure, entry) for entry in saved["errors"])
    model.assemble(errors, LagSum(saving.restore_module(LagStructure, entry) for entry in saved["lags"]))


def _has(table: Table, name: str) -> bool:
    try:
        return bool(table.resolve(name))
    except DataError:
        return False


def with_data(model: MisclassifiedProbit, data: Any) -> MisclassifiedProbit:
    other, (unit, time, calendar) = copy.deepcopy(model), model.keys
    table = build_table(data, unit, time, calendar=calendar)
    absent = [name for name in columns_in(parse_expression(model.recipe.outcomes[0]).tree) if not _has(table, name)]
    other.data, other.has_outcome = other.read(
        replace(table, frame=table.frame.assign(**dict.fromkeys(absent, np.nan)))
    )
    name = model.weight_name
    other.weights = checks.unit_weights(other.data, name) if name and _has(table, name) else None
    checks.probe(other)
    return other
