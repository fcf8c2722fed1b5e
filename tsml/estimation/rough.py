"""Simulators that give only a step function, or only a score.

Each starts beside a fit with the model's smooth simulator, which lends it the curvature that it lacks.
"""

from dataclasses import replace

import numpy as np

from tsml.estimation import accuracy
from tsml.estimation.curvature import measure
from tsml.estimation.lbfgs import LBFGS, Point
from tsml.estimation.maximum import Maximum
from tsml.estimation.objective import Objective
from tsml.estimation.search import Search
from tsml.exceptions import EstimationError


def solve_score(search: Search, smooth: Maximum, objective: Objective, optimizer: LBFGS) -> Maximum:
    """The root of the simulated score, by Newton steps with the smooth curvature."""
    x, root = smooth.survey.point.x, smooth.curvature.root
    search.objective = objective
    objective.replan(x)
    gradient, length = objective(x)[1], 1.0
    while (distance := smooth.curvature.distance(gradient)) > 0.1 * optimizer.tolerance and length > 1e-2:
        if search.climber.exhausted:
            break
        search.climber.iterations += 1
        trial = x + length * root @ (gradient @ root)
        value, after = objective(trial)
        if np.isfinite(value) and smooth.curvature.distance(after) < distance:
            x, gradient = trial, after
        else:
            length /= 2
    survey = search.survey(x)
    curvature = measure(objective, survey)
    return Maximum(survey, curvature, accuracy.measure(objective, survey), smooth.corners)


def climb_steps(search: Search, smooth: Maximum, objective: Objective, optimizer: LBFGS, start: np.ndarray) -> Maximum:
    """Nelder-Mead from the data-based start, with a simplex in standard errors.

    Its standard errors are the smooth likelihood's, and its simulation error is the distance between the maxima.
    """
    from scipy.optimize import minimize

    root, top = smooth.curvature.root, smooth.survey.point.x
    objective.replan(top)

    def loss(steps: np.ndarray) -> float:
        value = float(objective.weights @ objective.values(top + root @ steps))
        objective.report(value * objective.weight_scale)
        return -value if np.isfinite(value) else np.inf

    start = np.where(search.variances, np.copysign(start, top), start)
    steps = np.linalg.lstsq(root, np.where(objective.parameters.held, 0, start - top), rcond=None)[0]
    for _ in range(6):  # far from the maximum, more units match no draw
        if np.isfinite(loss(steps)):
            break
        steps = steps / 3
    else:
        steps = np.zeros_like(steps)
        _refuse_zero(objective, objective.values(top))
    arrived = not len(steps)
    for size in (max(2.0, float(np.abs(steps).max(initial=0)) / 2), 1.0) if len(steps) else ():
        # The second, fresh simplex undoes a collapse on a step.
        budget = max(0, optimizer.max_iterations * len(steps) - search.climber.iterations)
        simplex = steps + size * np.eye(len(steps) + 1, len(steps), -1)
        options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": np.inf, "maxiter": budget, "adaptive": True}
        with np.errstate(invalid="ignore"):
            found = minimize(loss, steps, method="Nelder-Mead", options=options)
        steps, arrived = found.x, bool(found.success)
        search.climber.iterations += found.nit
    x, value = top + root @ steps, -loss(steps)
    survey = search.survey(x)
    noise = accuracy.Noise(np.linalg.lstsq(root.T, steps, rcond=None)[0][None], abs(value - survey.point.value))
    search.objective = objective
    point = Point(x, value, survey.point.gradient * (not arrived))
    return Maximum(replace(survey, point=point), smooth.curvature, noise, smooth.corners)


def _refuse_zero(objective: Objective, values: np.ndarray) -> None:
    if np.isneginf(values).any():
        raise EstimationError(zero_likelihood(objective.model.data.labels, values, objective.simulator.describe()))


def zero_likelihood(labels: object, values: np.ndarray, method: str) -> str:
    zero = np.flatnonzero(np.isneginf(values))
    others = f" and {len(zero) - 1:,} more" if len(zero) > 1 else ""
    return (
        f"The simulated likelihood of unit {labels[zero[0]]}{others} is zero with the {method}: "  # type: ignore[index]
        "no draw matches its outcomes. Use more draws, or simulator='auto', which never gives zero."
    )
