"""Elasticities of a demand system, and the result that reports them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tsml.exceptions import SpecificationError
from tsml.models.systems.outcomes import expectation
from tsml.models.systems.result import SystemResult
from tsml.settings import one_of

KINDS = ("expenditure", "marshallian", "hicksian")


def elasticities(model: Any, at: str, target: str) -> Callable[[], dict[str, Tensor]]:
    """A function that gives (G,) expenditure elasticities, and (G, G) price elasticities with goods in the rows.

    A quantity is w x / p, so with W for the expected share, its elasticities are 1 + (∂W_i/∂log x) / W_i and
    (∂W_i/∂log p_j) / W_i − δ_ij. Compensation raises log x by W_j. Averages are taken before the ratios.
    """
    sample = model.data
    design, limits = (torch.from_numpy(part).to(model.like) for part in (sample.design, sample.rule[:1].copy()))
    weights = design.new_ones(len(design)) if model.weights is None else torch.from_numpy(model.weights).to(design)
    weights = weights / weights.sum()
    if at == "mean":
        design, weights = (weights @ design)[None], weights.new_ones(1)

    def completed(part: Tensor, whole: float) -> Tensor:
        """With the residual good."""
        return torch.cat([part, whole - part.sum(1, keepdim=True)], 1)

    def function() -> dict[str, Tensor]:
        mean, deviation = model.index(design), model.errors.deviation
        share = completed(expectation(target, mean, deviation, limits), 1)
        bought = expectation("probability", mean, deviation, limits) if target == "observed" else torch.ones_like(mean)
        spending, price = model.index.slopes(design)
        spending, price = completed(bought * spending, 0), completed(bought[..., None] * price, 0)
        size = weights @ share
        marshallian = torch.tensordot(weights, price, 1) / size[:, None] - torch.eye(len(size)).to(size)
        compensation = (weights[:, None] * (spending + share)).mT @ share / size[:, None]
        return dict(zip(KINDS, (1 + weights @ spending / size, marshallian, marshallian + compensation), strict=True))

    return function


class DemandResult(SystemResult):
    """A fitted demand system."""
