"""Starting values, from a pooled probit that takes the reports for true."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch

from tsml.data.collinearity import dependencies
from tsml.errors.base import Independent
from tsml.estimation.protocol import Start
from tsml.models.simulation import apply
from tsml.models.starting import pooled
from tsml.parameters import Parameters, Real, Variance

if TYPE_CHECKING:
    from tsml.models.misclassified.model import MisclassifiedProbit


def reported_design(model: MisclassifiedProbit) -> np.ndarray:
    """The regressors of the rows with a report, with a column's mean where it is missing."""
    design = model.data.design
    return np.where(np.isnan(design), np.nanmean(design, 0), design)[model.data.observed]


@torch.no_grad()
def starts(model: MisclassifiedProbit) -> list[Start]:
    """One start; or two where a lag and serial correlation compete to explain the same persistence."""
    parameters, lags = Parameters(model), _lag_columns(model)
    values = parameters.values()
    held = {name for name, is_held in zip(parameters.names, parameters.held, strict=True) if is_held}
    shape = {
        name: values[name]
        for part in model.errors.terms()
        if not part.persistent and not isinstance(part, Independent)
        for key, declaration in part.declarations.items()
        for name in part.labels(key)
        if not isinstance(declaration.domain, Variance) and name not in held
    }
    free = [name for name in lags if name not in held]
    if not (shape and free):
        return [_start(model, lags, {})]
    return [_start(model, lags, shape), _start(model, {}, dict.fromkeys(free, 0.0))]


def _lag_columns(model: MisclassifiedProbit) -> dict[str, np.ndarray]:
    """What each linear lag coefficient multiplies, with a unit's mean report where it has none."""
    sample, own = model.data, Parameters(model.lags)
    linear = [k for k, domain in enumerate(own.domains) if type(domain) is Real and not own.held[k]]
    seen, saved = sample.observed, own.raw
    reports = np.nan_to_num(sample.value)
    means = (np.bincount(sample.unit, reports) + reports[seen].mean()) / (np.bincount(sample.unit, seen) + 1)
    reports = np.where(seen, reports, means[sample.unit])
    base, terms = saved.copy(), np.zeros((len(linear) + 1, len(reports)))
    base[linear] = 0
    for batch in sample.batches(model.like, lambda length: length**2) if linear else ():
        for row, k in zip(terms, [*linear, -1], strict=True):
            own.raw = base + (np.arange(len(base)) == k)
            term = apply(model.lag_weights(batch.panel), batch.panel.tensor(reports[batch.rows]), batch.pattern)
            row[batch.rows[batch.present]] = term.cpu().numpy()[batch.present]
    own.raw = saved
    return {own.names[k]: (row - terms[-1])[seen] for k, row in zip(linear, terms, strict=False)}


def _start(model: MisclassifiedProbit, lags: dict[str, np.ndarray], hold: dict[str, float]) -> Start:
    """The effects start with as much variance as the noise, and the coefficients on the scale of their sum."""
    sample, values = model.data, Parameters(model).values()
    names, design = [*model.index.names, *lags], np.column_stack([reported_design(model), *lags.values()])
    keep = sorted(set(range(len(names))) - set(dependencies(design)))
    lower, upper = sample.lower[sample.observed], sample.upper[sample.observed]
    fit = pooled([names[j] for j in keep], design[:, keep], lower, upper, has_scale=False)
    panel = sample.row_panel(model.like, limit=2_000)
    lasting, passing = (float(model.covariance(panel, persistent).mean()) for persistent in (True, False))
    scale = np.sqrt(passing * (1 + (lasting > 0)))
    start = {name: value * scale for name, value in fit.coefficients.items()}
    for part in model.errors.terms():
        for key, declaration in part.declarations.items() if part.persistent and lasting > 0 else ():
            if isinstance(declaration.domain, Variance):
                start |= {name: values[name] * passing / lasting for name in part.labels(key)}
    for process in model.processes:
        start |= process.start(sample)
    # As much information as a tenth of one row a unit: it only matters where the scores have none.
    root = fit.root * np.sqrt(0.1 * len(sample.starts) / len(lower)) / scale
    return Start(start | hold, tuple(hold), dict(zip(fit.coefficients, root.T, strict=True)))
