"""For any composition of features, the tape and the compiled chain rule give what the modules and autograd give."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from properties.families import PANELS
from properties.running import check
from properties.strategies import cases

from tsml.estimation.objective import Objective
from tsml.estimation.traced import TracedObjective
from tsml.support.parameters import Parameters
from tsml.tracing.jacobian import jacobian


def agrees_with_autograd(case):
    model = case.build(case.data(units=60))
    model = model.at(case.plausible(model))
    parameters = Parameters(model)
    generator = np.random.default_rng(case.seed)
    values = parameters.values()
    parameters.hold({name: values[name] for name in parameters.names if generator.random() < 0.15})
    simulator = model.simulator("auto").resized(8)
    plain, traced = (kind(model, simulator, 0, lambda value: None) for kind in (Objective, TracedObjective))
    anchor = parameters.raw
    x = anchor + generator.normal(0, 0.01, len(anchor)) * np.abs(anchor)
    for objective in (plain, traced):
        objective.replan(anchor)
    assert traced._traced() is not None
    for ours, theirs in zip(
        (*traced.scores(x), traced.jacobian(x)), (*plain.scores(x), plain.jacobian(x)), strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9 * np.nanmax(np.abs(theirs)))
    assert_allclose(traced.values(x), plain.values(x), rtol=1e-9)
    if derived := model.derived():
        found, _ = jacobian(model, lambda: torch.stack(list(model.derived().values())))
        assert_allclose(found, [value.item() for value in derived.values()], rtol=1e-12)


@pytest.mark.parametrize("model", [name for name in PANELS if name != "MisclassifiedProbit"])
def test_the_tape_agrees_with_autograd(model):
    examples = cases(model, lambda case: {"distribution": (None, "t")})
    check(agrees_with_autograd, examples, 25, label=f"tape of {model}")
