"""How far the draws or nodes move the estimates and the log-likelihood, and how many are enough."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from tsml.estimation.objective import Objective
from tsml.estimation.search import Survey
from tsml.simulators.base import Simulator
from tsml.simulators.quadrature import MAX_POINTS, Quadrature

QUADRATURE_TARGET = 1e-4  # of a standard error, and for the log-likelihood
LOGLIK_TARGET = 0.02


@dataclass(frozen=True)
class Noise:
    score: np.ndarray  # (m, P) rows whose outer product is the squared error of the total score
    loglik: float


def _variant(objective: Objective, simulator: Simulator, seed: int) -> Objective:
    other = copy.copy(objective)
    other.simulator, other.seed, other.plans = simulator, seed, None
    return other


def measure(objective: Objective, survey: Survey) -> Noise:
    """Compare with a second set of draws, unit by unit; or with a finer adaptive rule."""
    simulator, weights, point = objective.simulator, objective.weights, survey.point
    if not simulator.stochastic:
        finer = Quadrature(backend=simulator.backend).resized(max(32, 2 * simulator.size))
        value, gradient = _variant(objective, finer, 0)(point.x)
        return Noise((gradient - point.gradient)[None], abs(value - point.value))
    values, scores = _variant(objective, simulator, objective.seed + 0x5EED).scores(point.x)
    halved = weights / math.sqrt(2)  # both sets err
    return Noise((scores - survey.scores) * halved[:, None], float(np.linalg.norm((values - survey.values) * halved)))


def errors(noise: Noise, root: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """(P,) the error in each estimate, given a root of the inverse Hessian."""
    return np.linalg.norm(noise.score @ (root @ (jacobian @ root).T), axis=0)


def worst_share(simulation_errors: np.ndarray, std_errors: np.ndarray) -> float:
    usable = std_errors > 0
    return float((simulation_errors[usable] / std_errors[usable]).max(initial=0))


def needed(simulator: Simulator, noise: Noise, root: np.ndarray, jacobian: np.ndarray) -> int:
    """The size at which the targets should be met, by doubling; the present one if they are, or at the limit."""
    # A tenth in hand, as the sandwich's errors may be smaller than those from `root`.
    share = 1.1 * worst_share(errors(noise, root, jacobian), np.linalg.norm(jacobian @ root, axis=1))
    if not np.isfinite(share):
        return simulator.size
    if not simulator.stochastic:
        return min(simulator.size * (1 + (max(share, noise.loglik) > QUADRATURE_TARGET)), MAX_POINTS)
    if share < simulator.target or simulator.size >= simulator.max_size:
        return simulator.size
    return min(simulator.size * 2 ** min(4, math.floor(math.log2(share / simulator.target)) + 1), simulator.max_size)


def sharper_loglik(objective: Objective, survey: Survey, noise: Noise) -> tuple[float, float]:
    """The log-likelihood and its error with up to 16 times the draws, since tests compare it across fits."""
    target = max(LOGLIK_TARGET, 1e-6 * abs(survey.point.value))
    if noise.loglik <= target:
        return survey.point.value, noise.loglik
    doublings = min(3, math.ceil(math.log2(noise.loglik / target)))
    simulator = objective.simulator
    finer = simulator.resized(min(simulator.size * 2**doublings, max(simulator.size, simulator.max_size)))
    first, second = (_variant(objective, finer, objective.seed + k).values(survey.point.x) for k in (1, 2))
    weights = objective.weights
    return float(weights @ (first + second)) / 2, float(np.linalg.norm(weights * (first - second))) / 2
