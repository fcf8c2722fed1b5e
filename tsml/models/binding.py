"""A fitted panel model put on other data."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsml.data.table import build_table
from tsml.data.table_values import is_known, label_text
from tsml.models import checks

if TYPE_CHECKING:
    from tsml.models.panel import PanelModel


def with_history(model: PanelModel, data: Any) -> Any:
    """`data`, led by the model's own earlier rows for each unit that has no outcome in it."""
    (unit, time, calendar), own, outcomes = model.keys, model.data.table, model.recipe.outcome_columns
    if own.period is None:
        return data
    table = build_table(data, unit, time, calendar=calendar).with_empty(outcomes)
    assert table.period is not None
    known = np.any([is_known(table.frame[table.resolve(name)]) for name in outcomes], axis=0)
    blank = np.bincount(table.unit, known) == 0
    starts = pd.Series(table.period[np.diff(table.unit, prepend=-1) > 0], table.units.map(label_text))[blank]
    earlier = own.period < starts.reindex(own.units.map(label_text)).to_numpy(dtype=float)[own.unit]
    return (
        pd.concat([own.frame[earlier], table.frame.dropna(axis=1, how="all")], ignore_index=True)
        if earlier.any()
        else data
    )


def with_data(model: PanelModel, data: Any) -> PanelModel:
    other, (unit, time, calendar) = copy.deepcopy(model), model.keys
    table = build_table(data, None, None)
    alone = not model.order and model.recipe.correlated is None and all(p.stationary for p in model.errors.terms())
    if alone and not all(key is None or table.has(key) for key in (unit, time)):  # each row can be predicted by itself
        table = replace(table, period=np.zeros(len(table.frame), dtype=np.int64))
    elif unit is not None:
        table = replace(build_table(table.source, unit, time, calendar=calendar), from_file=table.from_file)
    table = table.with_empty(model.recipe.outcome_columns)
    recorded = other.outcome.read(table, other.recipe.outcomes)
    other.has_outcome = not np.isnan(recorded.value).all()
    other.data = other.recipe.sample(table, recorded, other.outcome, other.lags)
    other.weights, weights = None, other.recipe.weights
    if weights is not None and table.has(weights):
        other.weights = np.nan_to_num(table.numeric(weights))[
            other.data.rows[other.data.starts + other.data.lengths - 1]
        ]
    checks.probe(other)
    return other
