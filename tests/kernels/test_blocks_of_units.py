"""The kernels that put units along the lanes, against plain torch; and their single precision, against double."""

import numpy as np
import pytest
import torch
from problems import assert_same, far_tail, full, problem

import tsml
from tsml.kernels.cells import FactorCells
from tsml.kernels.numba import calls, ghk_blocks
from tsml.simulators.quadrature import hermite_rule


def half_lines(units, periods, spread=1.0):
    """Cells that are exact, below, above or, for one in five, missing."""
    mean, covariance, lower, upper = problem(units, periods, spread, kinds=3)
    missing = torch.tensor(np.random.default_rng(1).random(mean.shape) < 0.2)
    bounds = (end.detach().masked_fill(missing, far) for end, far in [(lower, -torch.inf), (upper, torch.inf)])
    return [mean, covariance, *(end.requires_grad_() for end in bounds)]


def with_effect(mean, covariance, lower, upper):
    return FactorCells(mean, lower, upper, torch.arange(len(mean)), covariance[:, 0] / 4, covariance.diagonal(0, 1, 2))


def flat(derivatives):
    return [derivatives.loglik, derivatives.mean, *derivatives.shared.values()]


def rms(first, second):
    return np.array([np.sqrt(np.mean((a - b) ** 2)) for a, b in zip(flat(first), flat(second), strict=True)])


@pytest.mark.parametrize("draws", [1, 13, 200])
@pytest.mark.parametrize(("periods", "spread"), [(1, 1), (5, 1), (5, 30), (19, 1)])
def test_ghk_on_blocks_is_torchs(periods, spread, draws):
    inputs = half_lines(70, periods, spread)
    cells = full(*inputs)
    ours, theirs = (tsml.GHK(draws, backend=name) for name in ("fused", "torch"))
    plan = ours.prepare(cells)
    usual, others = ghk_blocks.split(*(x.detach().numpy() for x in (*inputs[2:], plan.order, plan.exact, plan.count)))
    assert len(usual) == 5 and not len(others)
    if spread == 1:  # further out some cells are certain, and the two break those ties in other ways
        assert torch.equal(plan.order, theirs.prepare(cells).order)
    assert_same(ours.loglik(cells, plan), theirs.loglik(cells, plan), inputs[:2])


def test_usual_and_other_units_side_by_side_and_a_bad_one_among_them():
    parts = [torch.cat(pair).detach() for pair in zip(half_lines(60, 4), problem(40, 4), strict=True)]
    expected = tsml.GHK(32, backend="torch")(*parts)
    parts[1][3] = -parts[1][3]
    found = tsml.GHK(32)(*parts)
    good = torch.arange(100) != 3
    assert found[3].isnan()
    torch.testing.assert_close(found[good], expected[good], rtol=1e-6, atol=1e-6)  # each made its own plan


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_an_undefined_mean_never_passes_for_padding(bad, rough):
    mean, covariance, lower, upper = (part.detach() for part in half_lines(700, 6))
    lower[:2], upper[:2] = -torch.inf, 0.0
    for simulator, form in [(tsml.GHK(16), full), (tsml.Quadrature(), with_effect)]:
        simulator = simulator.rough() if rough else simulator
        plan = simulator.prepare(form(mean, covariance, lower, upper))
        spoilt = mean.clone()
        spoilt[0, 0] = spoilt[1, 5] = bad
        found = simulator.kernel_pass(form(spoilt, covariance, lower, upper), plan).derivatives().loglik
        assert not np.isfinite(found[:2]).any() and np.isfinite(found[2:]).all()


@pytest.mark.parametrize("rough", [False, True])
def test_blocks_do_not_depend_on_the_threads(rough):
    inputs = [part.detach() for part in half_lines(3_000, 6)]
    found = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        try:
            for simulator, cells in [(tsml.GHK(), full(*inputs)), (tsml.Quadrature(64), with_effect(*inputs))]:
                simulator = simulator.rough() if rough else simulator
                found.append(flat(simulator.kernel_pass(cells, simulator.prepare(cells)).derivatives()))
        finally:
            torch.set_num_threads(1)
    np.testing.assert_equal(found[:2], found[2:])


@pytest.mark.parametrize(("periods", "spread"), [(8, 1), (8, 10), (30, 1)])
def test_single_precision_errs_far_less_than_the_draws(periods, spread):
    cells = full(*(part.detach() for part in half_lines(600, periods, spread)))
    simulator = tsml.GHK(128)
    plan = simulator.prepare(cells)
    double, single = (calls.ghk_pass(cells, plan, 128, rough).derivatives() for rough in (False, True))
    other_draws = calls.ghk_pass(cells, simulator.prepare(cells, seed=1), 128).derivatives()
    assert (rms(single, double) > 0).all() and (rms(single, double) < 0.01 * rms(other_draws, double)).all()


@pytest.mark.parametrize("distance", [0, 9, 20, 300, 30_000])
def test_float32_keeps_its_relative_accuracy_in_the_tails(distance):
    mean = torch.full((64, 4), float(distance))
    found = tsml.GHK(256)(mean, torch.eye(4) + 1, mean - torch.inf, mean * 0)
    expected = (
        far_tail(distance)
        if distance < 1_000
        else tsml.GHK(256)(mean.double(), torch.eye(4) + 1, mean - torch.inf, mean * 0).mean()
    )
    assert found.double().mean().item() == pytest.approx(float(expected), rel=1e-6, abs=1e-3)


@pytest.mark.parametrize("spread", [1, 10, 1_000])
def test_quadrature_in_single_precision(spread):
    cells = with_effect(*(part.detach() for part in half_lines(600, 10, spread)))
    plan = tsml.Quadrature().prepare(cells)
    rule = hermite_rule(32, cells.mean.device)
    double, single = (calls.quadrature_pass(cells, plan, rule, True, rough).derivatives() for rough in (False, True))
    assert rms(single, double).any() == (spread < 1_000)  # far out, it leaves every block to double precision
    for ours, theirs in zip(flat(single), flat(double), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("adaptive", [True, False])
def test_the_quadrature_kernels_hessians_are_autograds(adaptive):
    inputs = problem(40, 11)
    cells = with_effect(*inputs)
    ours, theirs = (tsml.Quadrature(24, adaptive, backend=name) for name in ("fused", "torch"))
    plan = ours.prepare(cells)
    hessians = np.zeros((40, 11, 11))
    ours.kernel_pass(cells, plan, hessians).derivatives()
    (slopes,) = torch.autograd.grad(theirs.loglik(cells, plan).sum(), cells.mean, create_graph=True)
    rows = [torch.autograd.grad(column.sum(), cells.mean, retain_graph=True)[0] for column in slopes.T]
    np.testing.assert_allclose(hessians, torch.stack(rows, 1), rtol=1e-8, atol=1e-10)
