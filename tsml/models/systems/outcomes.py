"""A system's outcomes: their summary, their expectations and their simulation."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tsml.data.table import Table
from tsml.errors.base import cholesky
from tsml.exceptions import DataError, EstimationError, SpecificationError
from tsml.models.systems.layout import Layout
from tsml.outcomes.base import Recorded
from tsml.settings import checked_seed, one_of
from tsml.simulators.normal import standardise, truncated_moments

if TYPE_CHECKING:
    from tsml.models.systems.base import System

TARGETS = ("observed", "latent", "truncated", "probability")
_INVERSES = {"log": np.exp, "log1p": np.expm1}


def has(table: Table, column: str) -> bool:
    try:
        table.resolve(column)
    except DataError:
        return False
    return True


def optional(layout: Layout, table: Table) -> Recorded:
    """The outcomes of new data, which are all missing if one of their columns is absent."""
    if all(has(table, name) for name in layout.outcome_columns):
        return layout.recorded(table)
    endless = np.full((len(table.frame), len(layout.outcomes)), np.inf)
    return Recorded(endless * np.nan, -endless, endless, layout.bounds(table))


def facts(model: System) -> dict[str, str]:
    sample, layout, found = model.data, model.layout, {}  # type: ignore[var-annotated]
    for i, (name, rule) in enumerate(zip(layout.outcomes, layout.rules, strict=True)):
        rows = np.flatnonzero(~np.isnan(sample.value[:, i]))
        own = rule.describe(
            Recorded(*(part[:, i] for part in (sample.value, sample.lower, sample.upper, sample.rule))), rows
        )
        if beyond := layout.beyond(sample.table, i, sample.rows[rows]):
            own["Beyond a limit, so censored"] = f"{beyond:,}"
        if len(rows) < len(sample.rows):
            own["Missing, integrated out"] = f"{len(sample.rows) - len(rows):,}"
        for label, text in own.items():
            found.setdefault(label, []).append(f"{name}: {text}")
    return {label: "; ".join(texts) for label, texts in found.items()}


def expectation(target: str, mean: Tensor, deviation: Tensor, limits: Tensor) -> Tensor:
    """(N, M) E[y], E[y*], E[y | uncensored] or P(uncensored), given (N, M, 2) limits."""
    if one_of("target", target, TARGETS) == "latent":
        return mean
    a, b = (standardise(end, mean, deviation) for end in limits.unbind(-1))
    log_p, shift, _ = truncated_moments(a, b)
    if target == "probability":
        return log_p.exp()
    inside = mean + deviation * shift
    if target == "truncated":
        return inside
    low, high = limits.masked_fill(limits.isinf(), 0).unbind(-1)
    below, above = (torch.special.erfc(end * 0.5**0.5) / 2 for end in (-a, b))
    return log_p.exp() * inside + below * low + above * high


def predict(model: System, target: str) -> pd.DataFrame:
    """For every row that has all regressors, whether or not it has outcomes."""
    layout, table = model.layout, model.data.table
    rows = layout.complete(table)
    design, limits = (
        torch.from_numpy(x).to(model.like) for x in (layout.design(table, rows), layout.bounds(table)[rows])
    )
    values = np.full((len(rows), len(layout.outcomes)), np.nan)
    values[rows] = expectation(target, model.index(design), model.errors.deviation, limits).cpu().numpy()
    frame = (
        layout.written(values) if target in ("observed", "latent") else pd.DataFrame(values, columns=layout.outcomes)
    )
    return frame.set_axis(table.source.index)


@torch.no_grad()
def simulate(model: System, seed: int) -> pd.DataFrame:
    sample, table, like = model.data, model.data.table, model.like
    normals = torch.from_numpy(np.random.default_rng(checked_seed(seed)).standard_normal(sample.value.shape)).to(like)
    latent = model.index(torch.from_numpy(sample.design).to(like)) + normals @ cholesky(model.errors()).mT
    if not latent.isfinite().all():
        raise EstimationError("The simulated outcomes are not finite at these parameters. Check their size.")
    values = np.clip(latent.cpu().double().numpy(), sample.rule[..., 0], sample.rule[..., 1])
    if model.has_outcome:
        values[np.isnan(sample.value)] = np.nan
    data = table.source.copy()
    for outcome, drawn in model.layout.written(values).items():
        column, inverse = _column(str(outcome), table)
        filled = table.numeric(column).copy()
        filled[sample.rows] = np.where(drawn.isna(), filled[sample.rows], inverse(drawn) if inverse else drawn)
        data[data.columns[table.frame.columns.get_loc(column)]] = filled
    return data


def _column(outcome: str, table: Table) -> tuple[str, np.ufunc | None]:
    """The column behind an outcome, and the function that undoes its transformation."""
    if has(table, outcome):
        return table.resolve(outcome), None
    match = re.fullmatch(r"(?:(?:np\.)?(log|log1p)\()?\s*(`[^`]+`|[^()`]+?)\s*(?(1)\))", outcome)
    if match is None:
        raise SpecificationError(f"simulate cannot write {outcome} back to a column. Make the outcome a column first.")
    return table.resolve(match[2].strip("`")), _INVERSES.get(match[1])
