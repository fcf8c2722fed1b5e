"""The data beside what the fitted model implies for them."""

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr
from torch import Tensor

from tsml.data.panel import MAIN
from tsml.exceptions import SpecificationError
from tsml.kernels.constants import DENSITY
from tsml.likelihood.model import Model
from tsml.likelihood.panel import PanelLikelihood
from tsml.outcomes.continuous import Censored
from tsml.postestimation.estimand import Points, data_sets
from tsml.postestimation.future import refuse_outcome_in_formula
from tsml.postestimation.prediction import by_row
from tsml.support.arguments import noise_generator

_MOST_UNITS = 20_000  # that the check of the mean looks at
_FAR = 0.1  # of the outcome's standard deviation
_CERTAIN = 4.5  # standard errors


def censoring(model: Model, seed: int, points: Points) -> pd.DataFrame:
    """`Result.censoring`. Each data set is drawn at the next of the points."""
    sample, table, outcome = model.data, model.data.table, model.outcome
    rows = sample.observed & sample.passed
    if not (isinstance(model, PanelLikelihood) and outcome.has_value and (sample.lower < sample.upper)[rows].any()):
        raise SpecificationError("This outcome has no censored share to compare.")
    refuse_outcome_in_formula(model, "The simulation of censored shares")
    period = np.zeros(rows.sum(), dtype=int) if table.period is None else table.period[sample.rows[rows]]
    periods, group = np.unique(period, return_inverse=True)
    weights = np.ones(len(group)) if model.weights is None else model.weights[sample.unit[rows]]

    def shares(values: np.ndarray) -> np.ndarray:
        hits = (values[rows, None] == sample.rule[rows]).any(1) if outcome.has_scale else values[rows] == 0
        return np.bincount(group, weights * hits) / np.bincount(group, weights)

    sets = int(np.clip(200_000 // len(group), 4, 100))
    points = None if points is None else points[:: max(1, len(points) // sets)]
    fitted = np.array([shares(values) for values in data_sets(model, points, sets, noise_generator(seed))])
    mean = fitted.mean(0)
    margin = 1.96 * fitted.std(0, ddof=1)
    labels = [table.calendar.label(period) if table.calendar else "all rows" for period in periods]
    columns = {"observed": shares(sample.value), "fitted": mean, "lower": mean - margin, "upper": mean + margin}
    return pd.DataFrame(columns, pd.Index(labels, name=table.time_name)).clip(0, 1)


def _expected(model: Model, mean: Tensor, spread: Tensor, rule: np.ndarray) -> np.ndarray:
    """(n, m) the observed outcomes' means. Every fit asks, so a panel's normal Tobit takes a short way."""
    if not (isinstance(model, PanelLikelihood) and type(model.outcome) is Censored and not model.shape_draws):
        return model.expect("observed", mean, spread, model.tensor(rule)).cpu().numpy()
    centre, deviation = (part.cpu().double().numpy() for part in (mean, spread))
    expected = centre.copy()
    for side, limit in [(1, rule[:, :1]), (-1, rule[:, 1:])]:  # each limit adds its mean excess over y*
        if np.isfinite(limit).any():
            z = (side * (limit - centre) / deviation).clip(min=-30)
            expected += side * deviation * (z * ndtr(z) + DENSITY * np.exp(-0.5 * np.minimum(z, 30) ** 2))
    return expected


@torch.no_grad()
def misfit(model: Model) -> list[str]:
    """A note for each outcome whose predicted mean is far from the data's, in size and beyond chance."""
    sample = model.data
    if not model.outcome.has_value or (isinstance(model, PanelLikelihood) and not model.sees_outcomes):
        return []
    if isinstance(model, PanelLikelihood) and model.student is not None and model.student.df <= 2:
        return []  # a mean without a variance settles too slowly to compare
    count = len(sample.starts)
    batches = list(model.batches(units=np.arange(0, count, 1 + count // _MOST_UNITS), timed=False))
    by_batch = [batch.rows[batch.present] for batch in batches]
    rows = np.concatenate(by_batch)
    recorded = sample.value[rows].reshape(len(rows), -1)
    parts = []
    generator = noise_generator(0)
    for batch, own_rows in zip(batches, by_batch, strict=True):
        latent = model.latent(batch)
        mean = latent.mean(batch.value.flatten(1))
        spread = latent.spread
        if model.has_feedback:  # the lag is correlated with the errors, so the whole history is simulated
            sizes = (mean.shape, len(mean), (len(mean), model.shape_draws))
            errors = latent.disturbances(*(model.tensor(generator.normal(size=size)) for size in sizes))
            drawn = batch.panel.mask[batch.pattern]
            mean = latent.outcomes(latent.index + errors, model.rule(batch), batch.value, drawn)[0]
            spread = 1e-6 * spread
        mean, spread = (by_row(part, batch, batch.present) for part in (mean, spread))
        parts.append(_expected(model, mean, spread, sample.rule[own_rows]))
    predicted = np.concatenate(parts)
    if not model.outcome.has_intercept:
        recorded = np.append(model.outcome.scores, np.nan)[np.nan_to_num(recorded, nan=-1).astype(int)]
    notes = []
    shape = "the model's distribution" if model.shape_draws else "normal"
    for name, data, fitted in zip(model.layout.outcome_names, recorded.T, predicted.T, strict=False):
        used = (sample.role[rows] >= MAIN) & ~np.isnan(data)
        unit = sample.unit[rows[used]]
        weights = np.ones(len(unit)) if model.weights is None else model.weights[unit]
        weights = weights / weights.sum()
        mean = weights @ data[used]
        errors = fitted[used] - data[used]
        gap = weights @ errors
        error = np.linalg.norm(np.bincount(unit, weights * (errors - gap)))
        if abs(gap) > max(_FAR * np.sqrt(weights @ (data[used] - mean) ** 2), _CERTAIN * error):
            notes.append(
                f"The model predicts a mean of {mean + gap:.4g} for {name}, and the data's is {mean:.4g}. That misfit "
                f"suggests errors that are far from {shape}, as with a skewed outcome; predictions and effects are "
                "then wrong too. Try a transform such as log(y + 1)."
            )
    return notes
