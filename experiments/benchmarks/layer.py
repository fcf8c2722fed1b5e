"""The GHK layer alone: beside its peers and plain torch, on two threads, and against sequential GHK."""

import numpy as np
import pandas as pd
import torch
from timing import Row, best_time, run_peer, threads

import tsml
from tsml.kernels.cells import FullCells

UNITS, PERIODS, DRAWS = 2000, 8, 128

GRETL = """
open bounds.csv --quiet
matrix B = {dataset}
open factor.csv --quiet --preserve
matrix C = {dataset}
matrix A = -$huge * ones(rows(B), cols(B))
matrix U = halton(cols(B), 128)
set omp_num_threads 1
matrix D
scalar best = 1e9
loop 2 --quiet
    set stopwatch
    matrix P = ghk(C, A, B, U, &D)
    best = xmin(best, $stopwatch)
endloop
matrix P = ghk(C, A[1:20,], B[1:20,], halton(cols(B), 20000))
printf "RESULT seconds %.6f\\nRESULT loglik %.6f\\n", best, sumc(log(P))
"""

MVTNORM = """
library(mvtnorm)
upper <- t(as.matrix(read.csv("bounds.csv")))
C <- as.matrix(read.csv("factor.csv"))
J <- nrow(C)
factor <- ltMatrices(C[lower.tri(C, diag = TRUE)], diag = TRUE)
set.seed(1)
score <- function(units, draws) {
  w <- matrix(runif((J - 1) * draws), J - 1)
  slpmvnorm(matrix(-Inf, J, length(units)), upper[, units], chol = factor, M = draws, w = w)
}
cat("RESULT seconds", min(replicate(5, system.time(score(1:ncol(upper), 128))[["elapsed"]])), "\\n")
cat("RESULT loglik", sum(score(1:20, 20000)$logLik), "\\n")
"""


def value_and_gradient(layer: tsml.GHK, cells: FullCells, repeats: int) -> tuple[float, float]:
    """Seconds with the plan held fixed, as in an optimiser run; and the first 20 units' value."""
    plan = layer.prepare(cells)
    seconds = best_time(
        lambda: torch.autograd.grad(layer.loglik(cells, plan).sum(), [cells.mean, cells.covariance]), repeats
    )
    return seconds, layer.loglik(cells, plan)[:20].sum().item()


def in_single(cells: FullCells) -> FullCells:
    mean, covariance = (part.detach().float().requires_grad_() for part in (cells.mean, cells.covariance))
    return FullCells(mean, cells.lower.float(), cells.upper.float(), cells.pattern, covariance)


def two_threads(cells: FullCells) -> float:
    """One ratio of neighbouring timings, since a virtual machine's speed drifts from second to second."""
    seconds = []
    for count in (1, 2):
        with threads(count):
            seconds.append(value_and_gradient(tsml.GHK(DRAWS), cells, 3)[0])
    return seconds[0] / seconds[1]


def speed() -> list[Row]:
    index = np.arange(PERIODS)
    mean, covariance = np.random.default_rng(0).normal(size=(UNITS, PERIODS)), 1 + 0.5 ** np.abs(index[:, None] - index)
    zeros = torch.zeros(UNITS, PERIODS, dtype=torch.float64)
    free = [torch.tensor(part, requires_grad=True) for part in (mean, covariance[None])]
    cells = FullCells(free[0], zeros - torch.inf, zeros, torch.zeros(UNITS, dtype=torch.long), free[1])
    with threads(1):
        fused, value = value_and_gradient(tsml.GHK(DRAWS), cells, 30)
        single, _ = value_and_gradient(tsml.GHK(DRAWS), in_single(cells), 30)
        plain, _ = value_and_gradient(tsml.GHK(DRAWS, backend="torch"), cells, 3)
    low, middle, high = np.quantile([two_threads(cells) for _ in range(50)], [0.1, 0.5, 0.9])
    tables = {"bounds": -mean, "factor": np.linalg.cholesky(covariance)}
    frames = {name: pd.DataFrame(table).add_prefix("v") for name, table in tables.items()}
    peers = {
        "gretl's `ghk()`": run_peer("gretl", GRETL, **frames),
        "mvtnorm's `slpmvnorm`": run_peer("R", MVTNORM, **frames),
    }
    each = 1e9 / (UNITS * PERIODS * DRAWS)
    beside_peers = []
    for (name, peer), target in zip(peers.items(), ("80", "100"), strict=True):
        # A peer's units share their draws, and so their errors: its value is checked with many more.
        assert abs(peer["loglik"] / value - 1) < 0.01, f"{name} computed something else"
        ratios = f"{peer['seconds'] / fused:.0f} and {peer['seconds'] / single:.0f} times faster"
        beside_peers.append((f"... against {name}", f"{ratios} ({peer['seconds'] * each:,.0f} ns)", target))
    return [
        (
            "GHK value and gradient, one thread, float64 and float32",
            f"{fused * each:.1f} and {single * each:.1f} ns a cell and draw",
            "",
        ),
        *beside_peers,
        ("... against the plain torch path", f"{plain / fused:.0f} times faster ({plain * each:.0f} ns)", "6"),
        (
            "... on two threads",
            f"{middle:.2f} times faster than one; 80% of 50 pairs in {low:.2f} to {high:.2f}",
            "1.7",
        ),
    ]


def design(name: str) -> FullCells:
    serial = name == "chang_5"
    truth = {"x": 1.2, "latent_lag1": 0.9 if name == "chang_2" else 0.2}
    truth |= {"effect_var": 0.8, "ar1_var": 0.2, "ar1_rho": 0.9} if serial else {"effect_var": 3, "noise_var": 2}
    rows = np.arange(UNITS * PERIODS)
    data = pd.DataFrame(
        {"id": rows // PERIODS, "t": rows % PERIODS, "x": np.random.default_rng(0).normal(size=len(rows)), "y": np.nan}
    )
    errors = tsml.RandomEffect() + (tsml.AR1() if serial else tsml.IID())
    options = {"unit": "id", "time": "t", "errors": errors, "lags": tsml.LatentLag(), "initial": "zero"}
    model = tsml.Tobit("y ~ 0 + x", tsml.Tobit("y ~ 0 + x", data, **options).simulate(truth), **options).at(truth)
    batch = model.data.batch(np.arange(UNITS), model.like)
    cells = model.cells(batch, model.index(batch.design), FullCells)
    mean, covariance = (part.detach().requires_grad_() for part in (cells.mean, cells.covariance))
    return FullCells(mean, cells.lower, cells.upper, cells.pattern, covariance)


def equal_accuracy(name: str) -> list[Row]:
    """Sequential GHK's time is carried from 2,048 draws to GHK's RMSE, by the law that its error falls as 1/√draws."""
    cells = design(name)

    @torch.no_grad()
    def values(layer: tsml.GHK, seed: int = 0) -> torch.Tensor:
        return layer.loglik(cells, layer.prepare(cells, seed=seed))

    exact, layers = values(tsml.GHK(16384), 1), (tsml.GHK(64), tsml.SequentialGHK(2048))
    ours, theirs = ((values(layer) - exact).square().mean().sqrt().item() for layer in layers)
    with threads(1):
        fast, slow = (value_and_gradient(layer, cells, 5)[0] for layer in layers)
    return [
        (f"RMSE of a unit's log-likelihood, 64 draws, {name}", f"{ours:.4f}", "0.003"),
        (
            "... time for `SequentialGHK` to match it",
            f"{slow * (theirs / ours) ** 2 / fast:,.0f} times longer",
            "300" * (name != "chang_2"),
        ),
    ]


def single_precision(periods: int, spread: float) -> Row:
    """The error of 100 draws in single precision beside that of another seed, for 500 units with all cells censored."""
    index = np.arange(periods)
    mean = torch.tensor(spread * np.random.default_rng(0).normal(size=(500, periods)))
    covariance = torch.tensor(1 + 0.5 ** np.abs(index[:, None] - index))[None]
    cells = FullCells(mean, mean * 0 - torch.inf, mean * 0, torch.zeros(500, dtype=torch.long), covariance)
    ghk = tsml.GHK(100)
    double, *others = (
        own.kernel_pass(cells, ghk.prepare(cells, seed=seed)).derivatives()
        for own, seed in [(ghk, 0), (ghk.rough(), 0), (ghk, 1)]
    )
    errors = [np.sqrt(np.mean((other[k] - double[k]) ** 2)) for k in (0, 1) for other in others]
    figure = "log-likelihood {:.0e} against {:.0e}; gradient {:.0e} against {:.0e}".format(*errors)
    return f"Single precision, {periods} periods, means spread by {spread}", figure, ""


def run() -> list[Row]:
    return [
        *speed(),
        *(row for name in ("chang_1", "chang_2", "chang_5") for row in equal_accuracy(name)),
        *(single_precision(*size) for size in [(8, 1), (8, 5), (30, 1)]),
    ]
