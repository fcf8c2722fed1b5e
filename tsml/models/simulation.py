"""Outcomes drawn from a panel model, with the modules that give its likelihood."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tsml.data.sample import Batch
from tsml.errors.base import cholesky
from tsml.exceptions import EstimationError, SpecificationError
from tsml.settings import checked_seed
from tsml.simulators.cells import FactorCells

if TYPE_CHECKING:
    from tsml.models.panel import PanelModel

_INVERSES = {"log": np.exp, "log1p": np.expm1}


def apply(matrices: Tensor, vectors: Tensor, pattern: Tensor) -> Tensor:
    """Each unit's (T, T) matrix, one of G, times its (..., N, T) vector."""
    if len(matrices) == 1:
        return vectors @ matrices[0].mT
    return (matrices[pattern] @ vectors[..., None])[..., 0]


def propagate(model: PanelModel, batch: Batch, impulse: Tensor, rule: Tensor) -> tuple[Tensor, Tensor]:
    """The (..., N, T) latent and recorded outcomes that follow from index plus disturbance, period by period."""
    on_latent, on_states = model.lag_weights(batch.panel)
    if on_latent is None and not on_states:
        return impulse, model.outcome.observe(impulse, rule)
    modelled = batch.panel.mask[batch.pattern]
    latents, values = [], []
    for t in range(impulse.shape[-1]):
        latent = impulse[..., t]
        value = torch.where(modelled[:, t], model.outcome.observe(latent, rule[:, t]), batch.value[:, t])
        if on_latent is not None:
            impulse = impulse + on_latent[batch.pattern, :, t] * latent[..., None]
        for weights, state in zip(on_states, model.outcome.as_states(value).unbind(-1), strict=False):
            impulse = impulse + weights[batch.pattern, :, t] * state[..., None]
        latents.append(latent)
        values.append(value)
    return torch.stack(latents, -1), torch.stack(values, -1)


@torch.no_grad()
def draw(model: PanelModel, generator: np.random.Generator) -> np.ndarray:
    """(n,) recorded values for the sample's rows."""
    sample = model.data
    normals, effects = generator.standard_normal(len(sample.rows)), generator.standard_normal(len(sample.starts))
    values = np.empty(len(normals))
    for batch in sample.batches(
        model.like, lambda length: length if model.has_factor_form and not model.order else length**2
    ):
        tensor, index = batch.panel.tensor, model.index(batch.design)
        noise = tensor(normals[batch.rows])
        if model.has_factor_form:  # a group may be too large for its covariance
            cells = model.cells(batch, index, FactorCells)
            assert isinstance(cells, FactorCells)
            effect = cells.loading[batch.pattern] * tensor(effects[batch.units, None])
            disturbance = effect + cells.variance.sqrt()[batch.pattern] * noise
        else:
            disturbance = apply(cholesky(model.covariance(batch.panel)), noise, batch.pattern)
        latent, value = propagate(model, batch, index + batch.offset + disturbance, tensor(sample.rule[batch.rows]))
        if not latent.isfinite().all():
            raise EstimationError(
                "The simulated outcome is not finite at these parameters. Check the lags and variances."
            )
        values[batch.rows[batch.present]] = value.cpu().numpy()[batch.present]
    return values


def simulate(model: PanelModel, seed: int) -> pd.DataFrame:
    sample, table = model.data, model.data.table
    values = draw(model, np.random.default_rng(checked_seed(seed)))
    drawn = sample.observed if model.has_outcome else np.ones(len(values), dtype=bool)
    position = table.position[sample.rows[drawn]]
    data = table.source.copy()
    for outcome, column in zip(
        model.recipe.outcomes, model.outcome.write(values[drawn], sample.rule[drawn]), strict=True
    ):
        match = re.fullmatch(r"(?:(?:np\.)?(log|log1p)\()?\s*(`[^`]+`|[^()`]+?)\s*(?(1)\))", outcome)
        if match is None:
            raise SpecificationError(
                f"simulate cannot write {outcome} back to a column. Make the outcome a column first."
            )
        name = data.columns[table.frame.columns.get_loc(table.resolve(match[2].strip("`")))]
        column = (_INVERSES[match[1]](column) if match[1] else column).set_axis(position)
        if len(position) < len(data):
            others = data[name].reset_index(drop=True).drop(position)
            others = others.dropna().astype(
                column.dtype if isinstance(column.dtype, pd.CategoricalDtype) else others.dtype
            )
            column = pd.concat([column, others]) if len(others) else column
        data[name] = column.reindex(range(len(data))).array
    return data
