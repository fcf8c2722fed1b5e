"""The kernels for Student and logistic errors, as functions of tensors.

Their namesakes in tsml.kernels.torch document the likelihoods. The plans exist only here: they are rare, so cells on
another device are copied to the CPU for them.
"""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from tsml.kernels.cells import Cells, LogisticCells, StudentFactorCells, StudentFullCells
from tsml.kernels.constants import WIDTH
from tsml.kernels.numba import logistic, scale, sorting, student_planning
from tsml.kernels.numba import student_ghk as ghk
from tsml.kernels.numba import student_quadrature as quadrature
from tsml.kernels.numba.calls import launch, launch_blocks, plan_blocks
from tsml.kernels.numba.passes import Pass
from tsml.kernels.plans import LogisticPlan, StudentGHKPlan, StudentQuadraturePlan

CellsType = TypeVar("CellsType", bound=Cells)


def _on_cpu(cells: CellsType) -> CellsType:
    return replace(cells, **{name: tensor.cpu() for name, tensor in vars(cells).items()})


def _beside(like: Tensor, *arrays: np.ndarray) -> list[Tensor]:
    return [torch.from_numpy(array).to(like.device) for array in arrays]


def _in_lanes(rule: Tensor) -> np.ndarray:
    """The rule, with nodes that have no weight to fill the last lanes."""
    rows, points = rule.shape
    padded = np.zeros((rows, points + -points % WIDTH))
    padded[-1] = -np.inf
    padded[:, :points] = rule.numpy()
    return padded


def _tail(cells: StudentFullCells | StudentFactorCells) -> float:
    return float(cells.tail.detach()[0, 0])


def _tail_and_table(cells: StudentFullCells | StudentFactorCells) -> tuple[float, np.ndarray]:
    tail = _tail(cells)
    return tail, scale.stirling_table(tail, cells.mean.shape[1])


def prior_scales(units: int) -> np.ndarray:
    """(N, 3) a plan's `scales` that leave the nodes where the exact cells put them."""
    return np.tile([0.0, 1.0, 0.0], (units, 1))


def student_arrange(cells: StudentFullCells, exact: Tensor, censored: Tensor) -> list[Tensor]:
    """The (N, T) order, tilt and drift, and the (N, 3) scales, of a `StudentGHKPlan`."""
    own = _on_cpu(cells)
    outputs = (*np.zeros((2, *exact.shape)), prior_scales(len(exact)))
    kernel = (student_planning.plan, student_planning.workspace)
    order = plan_blocks(*kernel, 0, own, exact.cpu(), censored.cpu(), _tail(own), *outputs)
    return _beside(cells.mean, order, *outputs)


def student_ghk_pass(cells: StudentFullCells, plan: StudentGHKPlan, draws: int) -> Pass:
    members = sorting.blocks(np.zeros(len(cells.mean), dtype=np.int64))
    planned = (plan.order, plan.exact, plan.count, plan.tilt, plan.drift, plan.scales, plan.points, plan.shifts, draws)

    def fill(*outputs: object) -> None:
        inputs = (cells.covariance, *_tail_and_table(cells), *planned)
        launch_blocks(ghk.evaluate, ghk.workspace, draws, members, cells, *inputs)(*outputs)

    return Pass(fill, cells, ("covariance", "tail"))


def student_ghk(cells: StudentFullCells, plan: StudentGHKPlan, draws: int) -> Tensor:
    return student_ghk_pass(cells, plan, draws).loglik()


def student_adapt(cells: StudentFactorCells, exact: Tensor, censored: Tensor) -> list[Tensor]:
    """The (N, 3) scales and effects of a `StudentQuadraturePlan`."""
    own = _on_cpu(cells)
    outputs = (prior_scales(len(exact)), np.tile([0.0, 0.0, 1.0], (len(exact), 1)))
    inputs = (own.loading, own.variance, _tail(own), exact.cpu(), censored.cpu())
    launch(quadrature.adapt, quadrature.workspace, 30, own, *inputs)(*outputs)
    return _beside(cells.mean, *outputs)


def student_quadrature_pass(
    cells: StudentFactorCells, plan: StudentQuadraturePlan, scale_rule: Tensor, effect_rule: Tensor
) -> Pass:
    points = scale_rule.shape[1]
    scales = _in_lanes(scale_rule)

    def fill(*outputs: object) -> None:
        # One node at zero is no integral, and would waste all other lanes.
        effects = _in_lanes(effect_rule) if cells.loading.any() or effect_rule.shape[1] > 1 else np.empty((2, 0))
        nodes = points * effects.shape[1] or scales.shape[1]
        planned = (plan.exact, plan.censored, plan.scales, plan.effects, scales, points, effects)
        inputs = (cells.loading, cells.variance, *_tail_and_table(cells), *planned)
        workspace = partial(quadrature.workspace, scales=scales.shape[1], nodes=nodes)
        launch(quadrature.evaluate, workspace, nodes / 3, cells, *inputs)(*outputs)

    return Pass(fill, cells, ("loading", "variance", "tail"))


def student_quadrature(
    cells: StudentFactorCells, plan: StudentQuadraturePlan, scale_rule: Tensor, effect_rule: Tensor
) -> Tensor:
    return student_quadrature_pass(cells, plan, scale_rule, effect_rule).loglik()


def logistic_adapt(cells: LogisticCells) -> LogisticPlan:
    """For standardised cells, whose mean is zero."""
    own = _on_cpu(cells)
    units, size = len(cells.mean), cells.loadings.shape[-1]
    outputs = (np.zeros((units, size)), np.tile(np.eye(size), (units, 1, 1)))
    launch(logistic.adapt, partial(logistic.planning_workspace, effects=size), 20, own, own.loadings)(*outputs)
    return LogisticPlan(*_beside(cells.mean, *outputs))


def logistic_integral(cells: LogisticCells, plan: LogisticPlan, rule: Tensor) -> Tensor:
    padded = _in_lanes(rule)
    nodes = padded.shape[1]
    workspace = partial(logistic.workspace, effects=len(rule) - 1, nodes=nodes)
    fill = launch(logistic.evaluate, workspace, nodes / 5, cells, cells.loadings, plan.mode, plan.root, padded)
    return Pass(fill, cells, ("loadings",)).loglik()
