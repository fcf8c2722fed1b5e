"""Simulators that give only a step function, or only a score.

Each starts beside a fit with the model's smooth simulator, which lends it the curvature that it lacks.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from tsml.estimation import accuracy, curvature
from tsml.estimation.ascent import Ascent
from tsml.estimation.evaluator import ModelEvaluator
from tsml.estimation.maximum import Maximum
from tsml.estimation.tasks import Approximation, Request, Task, run
from tsml.exceptions import EstimationError
from tsml.simulators.base import Simulator


def solve_score(ascent: Ascent, smooth: Maximum, simulator: Simulator) -> Task[Maximum]:
    """The root of the simulated score (the method of simulated scores), by Newton steps with the smooth curvature."""
    ascent.problem = replace(ascent.problem, method=replace(ascent.problem.method, exact=False))
    ascent.approximation = Approximation(simulator, anchor=smooth.point.x)
    point = yield from ascent.evaluate(smooth.point.x)
    length = 1.0
    while length > 1e-2 and not ascent.exhausted:
        distance = smooth.curvature.distance(point.gradient)
        if not distance > 0.1 * ascent.problem.optimizer.tolerance:
            break
        ascent.iterations += 1
        trial = yield from ascent.evaluate(point.x + length * smooth.curvature.newton_step(point.gradient))
        if np.isfinite(trial.value) and smooth.curvature.distance(trial.gradient) < distance:
            point = trial
        else:
            length /= 2
    top = yield from ascent.score(point.x)
    hessian = yield from curvature.measure(ascent, top)
    error = yield from accuracy.measure(ascent, top)
    jacobian = yield Request("jacobian", ascent.approximation, top.x)
    return replace(smooth, point=top, curvature=hessian, jacobian=jacobian, error=error)


def maximise_steps(
    ascent: Ascent, evaluator: ModelEvaluator, smooth: Maximum, simulator: Simulator, start: np.ndarray
) -> Maximum:
    """Nelder and Mead's search from the data-based `start`, in standard errors from the smooth maximum.

    Its standard errors are the smooth likelihood's, and its simulation error is the distance between the maxima.
    """
    from scipy.optimize import minimize

    root = smooth.curvature.root
    centre = smooth.point.x
    stepped = Approximation(simulator, anchor=centre)
    objective = evaluator.objective_for(stepped)

    def loss(offset: np.ndarray) -> float:
        value = float(objective.weights @ objective.values(centre + root @ offset))
        objective.report(value * objective.weight_scale)
        return -value if np.isfinite(value) else np.inf

    start = np.where(ascent.space.closed, np.copysign(start, centre), start)  # a stored deviation has either sign
    offset = np.linalg.lstsq(root, np.where(ascent.free, start - centre, 0), rcond=None)[0]
    for _ in range(6):  # far from the maximum, more units match no draw
        if np.isfinite(loss(offset)):
            break
        offset = offset / 3
    else:
        offset = np.zeros_like(offset)
        values = objective.values(centre)
        if np.isneginf(values).any():
            raise EstimationError(zero_likelihood(ascent.problem.labels, values, simulator.describe()))

    arrived = True
    count = len(offset)
    # The second, fresh simplex undoes a collapse on a step.
    for size in (max(2.0, float(np.abs(offset).max()) / 2), 1.0) if count else ():
        options = {
            "initial_simplex": offset + size * np.eye(count + 1, count, -1),
            "maxiter": max(0, ascent.problem.optimizer.max_iterations * count - ascent.iterations),
            "xatol": 0.02,
            "fatol": np.inf,
            "adaptive": True,
        }
        with np.errstate(invalid="ignore"):
            found = minimize(loss, offset, method="Nelder-Mead", options=options)
        offset = found.x
        arrived = bool(found.success)
        ascent.iterations += found.nit

    value = -loss(offset)
    top = run(ascent.score(centre + root @ offset), evaluator)
    objective.parameters.raw = top.x
    ascent.approximation = stepped
    # The error of the score that would move the smooth maximum this far.
    score_error = np.linalg.lstsq(root.T, offset, rcond=None)[0]
    return replace(
        smooth,
        point=replace(top, value=value, gradient=np.zeros_like(top.x) if arrived else top.gradient),
        jacobian=objective.parameters.jacobian(),
        error=accuracy.NumericalError(score_error[None], abs(value - top.value)),
    )


def zero_likelihood(labels: np.ndarray | pd.Index, values: np.ndarray, method: str) -> str:
    """The message for (N,) log-likelihoods `values` of which some are −∞, by the simulator described as `method`."""
    zero = np.flatnonzero(np.isneginf(values))
    others = f" and {len(zero) - 1:,} more" if len(zero) > 1 else ""
    return (
        f"The simulated likelihood of unit {labels[zero[0]]}{others} is zero with the {method}: "
        "no draw matches its outcomes. Use more draws, or simulator='auto', which never gives zero."
    )
