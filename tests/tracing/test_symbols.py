"""What a tape records is what torch and autograd compute, at other parameters than those it was recorded at."""

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

import tsml
from tsml.support.parameters import Component, Parameters
from tsml.tracing.operations import recording
from tsml.tracing.symbol import numbers_of
from tsml.tracing.tape import Untraceable

M = torch.tensor(np.random.default_rng(0).normal(size=(3, 3)))
INDEX = torch.tensor([[2, 0], [1, 1]])
MASK = torch.tensor([True, False, True])

# Of a scalar s and a vector v of 3.
FUNCTIONS = {
    "arithmetic": lambda s, v: (2 - s) * v / (3 + v * v) - 1 / (2 + s) + np.float64(2) * -v + M[0] / s - (M[1] - v),
    "powers": lambda s, v: s ** M.abs() + 2**v + (v * v) ** s + v**2 + v**0 + v.square().rsqrt() + v.reciprocal(),
    "functions": lambda s, v: v.exp() + v.expm1() + s.log() + s.log1p() + s.sqrt() + torch.tanh(v) + v.sin() * v.cos(),
    "logistic": lambda s, v: v.sigmoid() + v.softmax(0),
    "kinks": lambda s, v: v.abs() + v.clamp(-0.2, 0.3) + torch.clamp(v, min=s) + v.clamp_max(0),
    "comparisons": lambda s, v: v * (v < s) + (v >= 0) * 2.0 + 3 * ((v > 0) & MASK) + 5 * (~(v <= s) | (v != v[0])),
    "choices": lambda s, v: torch.where(v > 0, v, s) + v.where(MASK, 7) + M[0].where(v < 0, v) + v.masked_fill(MASK, 2),
    "a branch that is undefined": lambda s, v: torch.where(v > 0, v.clamp_min(1e-9).log(), 0),
    "indices": lambda s, v: v[INDEX] + v[1:, None] + v[-1] + v[MASK] + v.gather(0, INDEX[0]) + v.flip(0)[..., :2],
    "shapes": lambda s, v: (v.expand(2, 3).T.reshape(-1).view(3, 2) * M[:, :2]).mT.flatten() + s.unsqueeze(0),
    "triangles": lambda s, v: (v * M).tril(-1) + torch.triu(s * M) + v.diag_embed() + (v * M).diagonal(),
    "joins": lambda s, v: torch.cat([v, M[0]]) + pad(v, (1, 2), value=4.0) + torch.stack([v, v * s], 1).flatten(),
    "parts": lambda s, v: sum(v) * v.unbind()[1] + v.split([1, 2])[1].sum() + v.new_ones(2) + torch.zeros_like(s),
    "placing": lambda s, v: M.index_put(tuple(INDEX), v[:2]) + torch.eye(3).to(v),
    "sums": lambda s, v: (v * M).sum(0) + (v * M).sum(-1, keepdim=True) + (v * M).sum((0, 1)) + (v * M).cumsum(1),
    "norms": lambda s, v: (v * M).norm(dim=1, keepdim=True) + v.norm(),
    "products": lambda s, v: (v * M) @ M + M @ v + v @ M + v @ v + torch.outer(v, M[0]) + v.dot(M[1]),
    "batches": lambda s, v: torch.stack([M, v * M]) @ (s * M[:, :2]) + (torch.stack([M, M.T]) @ v)[..., None],
    "kronecker": lambda s, v: torch.kron(v * M, M[:2]) + torch.kron(v, M[0]),
    "lower systems": lambda s, v: torch.linalg.solve_triangular(v * M, M, upper=False, unitriangular=True),
    "upper systems": lambda s, v: torch.linalg.solve_triangular(torch.stack([M, s * M]), v[:, None], upper=True),
    "a system with a zero pivot": lambda s, v: torch.linalg.solve(v * M * (1 - torch.eye(3).double()), v + s),
}
BEYOND = {
    "a branch": lambda s, v: v if s > 0 else -v,
    "a number": lambda s, v: v * float(s),
    "a list": lambda s, v: v * v.tolist()[0],
    "an array": lambda s, v: v * np.asarray(s),
    "detaching": lambda s, v: v * s.detach(),
    "a change in place": lambda s, v: (v * 1).add_(s),
    "a change of a constant": lambda s, v: M.clone().mul_(v),
    "an index": lambda s, v: M[:, v > 0],
    "single precision": lambda s, v: v.to(torch.float32),
    "a function that it lacks": lambda s, v: torch.lgamma(v),
    "too many entries": lambda s, v: v[:, None] * torch.ones(10_000),
}


def module(size=3):
    own = Component()
    own.declare("s", tsml.Positive(), 1.0)
    own.declare("v", tsml.Real(), 0.0, labels=map(str, range(size)))
    return own


def recorded(own, function):
    parameters = Parameters(own)
    with recording(parameters, np.ones(len(parameters.names), dtype=bool), 10_000) as tape:
        numbers = numbers_of(tape, function(own.s, own.v))
    return tape, numbers


def assert_as_autograd(own, function):
    tape, numbers = recorded(own, function)
    for x in np.random.default_rng(1).normal(0, 0.5, (4, len(tape.positions))):
        tape.replay(x)
        plain = lambda x: function(x[0].exp(), x[1:])  # noqa: E731
        np.testing.assert_allclose(tape.values[numbers], plain(torch.tensor(x)), rtol=1e-11, atol=1e-13)
        expected = torch.autograd.functional.jacobian(plain, torch.tensor(x))
        np.testing.assert_allclose(tape.slopes[numbers, : len(x)], expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_torchs(name):
    assert_as_autograd(module(), FUNCTIONS[name])


def test_more_inputs_than_lanes():
    assert_as_autograd(module(40), lambda s, v: (s * v).cumsum(0).tanh())


@pytest.mark.parametrize("name", BEYOND)
def test_what_a_tape_cannot_follow_is_refused_and_the_parameters_return(name):
    own = module()
    with pytest.raises(Untraceable):
        recorded(own, BEYOND[name])
    assert all(type(tensor) is torch.nn.Parameter for tensor in own.parameters())


def test_equal_entries_take_one_instruction():
    tape, numbers = recorded(module(), lambda s, v: s ** torch.tensor([2.0, 3.0]).repeat(500))
    assert len(np.unique(numbers)) == 2 and len(tape.values) < 20
