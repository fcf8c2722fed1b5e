"""Run Barslund's six designs into FOLDER. The same command resumes them.

    python experiments/barslund/run.py FOLDER [--large 100] [--workers 1] [--full]

The paper compares estimates only, so by default each fit stops at the maximum, before the Hessian that
takes most of its time. With --full, the designs run as `tsml study` runs them, with standard errors.
"""

import argparse
from pathlib import Path

import numpy as np

import tsml
from tsml.estimation.ascent import Ascent
from tsml.estimation.evaluator import ModelEvaluator
from tsml.estimation.fitting import starting_points
from tsml.estimation.objective import Objective
from tsml.estimation.problem import Method, Problem, Space
from tsml.estimation.tasks import run
from tsml.support.parameters import Parameters

ESTIMATORS = ["sml", "pairwise", "marginal", "uncensored"]
TOLERANCE = 1e-7  # of gᵀH⁻¹g


def maximum(model, options, seed):
    """The estimates of `model.fit(**options)`, from the same start by the same search."""
    simulator = model.simulator(options.get("simulator", "auto"))
    model = model.for_fit(simulator, None, None)[0]
    parameters = Parameters(model)
    space = Space.of(parameters, starting_points(model, parameters, None))
    objective = Objective(model, simulator, seed, lambda value: None)
    evaluator = ModelEvaluator(objective)
    ascent = Ascent(Problem(space, Method(simulator), tsml.LBFGS(), objective.weights, model.data.labels))
    ascent.anchor(space.starts[0].x)
    first = run(ascent.score(space.starts[0].x), evaluator)
    point, _ = run(ascent.final_run(first), evaluator)
    if not np.sum((point.gradient @ first.basis) ** 2) < 100 * TOLERANCE:
        raise tsml.EstimationError("The search did not reach a maximum.")
    parameters.raw = point.x
    return parameters.values()


def study(number, replications, full=False):
    changes = None if full else dict.fromkeys(ESTIMATORS, {"_target_": maximum})
    return tsml.Study(f"barslund_{number}", replications=replications, estimators=changes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--large", type=int, default=100, help="replications with 1,000 and 3,000 households")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--full", action="store_true")
    arguments = parser.parse_args()
    for number in (1, 4, 2, 5, 3, 6):
        replications = 500 if number in (1, 4) else arguments.large
        results = study(number, replications, arguments.full).run(
            arguments.folder / f"barslund_{number}", workers=arguments.workers
        )
        print(f"barslund_{number}: {len(results.failures)} failed fits", flush=True)
