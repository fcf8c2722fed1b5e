"""Calzolari and Magazzini's Tables 1 and 2 and Figures 1 to 3: python -m experiments.calzolari_magazzini.run"""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.special import ndtr

import tsml
from experiments import readme
from experiments.calzolari_magazzini.closed_form import covariance, draw_moments, maximise

HERE = Path(__file__).parent
REPLICATIONS, CHECKED = 10_000, 200
COLUMNS = list(itertools.product([100, 1000], [0.1, 0.5, 0.9]))  # units, effect variance
# Percent of corner solutions, by periods and rho.
TABLE_1 = {
    (3, 0.0): [17, 0, 0, 0, 0, 0], (3, 0.5): [39, 12, 2, 18, 0, 0], (3, 0.9): [45, 40, 34, 45, 25, 5],
    (5, 0.0): [1, 0, 0, 0, 0, 0], (5, 0.5): [22, 0, 0, 0.6, 0, 0], (5, 0.9): [43, 25, 16, 41, 7.5, 0],
    (10, 0.0): [0, 0, 0, 0, 0, 0], (10, 0.5): [5.8, 0, 0, 0, 0, 0], (10, 0.9): [40.1, 3.3, 0, 17.4, 0, 0],
    (20, 0.0): [0, 0, 0, 0, 0, 0], (20, 0.5): [0.3, 0, 0, 0, 0, 0], (20, 0.9): [25.6, 0.4, 0, 2, 0, 0],
}  # fmt: skip
# By the effect variance that is imposed, for 20, 10, 5 and 3 periods: the loss a unit, and in percent.
TABLE_2 = {
    0.4: ([0.00325, 0.00106, 0.00021, 0.00004], [0.03, 0.02, 0.01, 0.004]),
    0.2: ([0.02339, 0.00590, 0.00107, 0.00018], [0.20, 0.11, 0.05, 0.02]),
    0.0: ([0.04403, 0.01061, 0.00191, 0.00033], [0.40, 0.19, 0.10, 0.04]),
}


def cell(units: int, periods: int, effect_var: float, rho: float) -> dict[str, np.ndarray]:
    rng = np.random.default_rng([units, periods, round(10 * effect_var), round(10 * rho)])
    return maximise(draw_moments(rng, REPLICATIONS, units, covariance(periods, effect_var, 1 - effect_var, rho)))


def expected_loglik(theta: torch.Tensor, truth: np.ndarray) -> torch.Tensor:
    """Of one unit, less its constant."""
    time = torch.arange(len(truth))
    matrix = theta[0] + theta[1] * torch.stack([theta[2] ** k for k in range(len(time))])[(time[:, None] - time).abs()]
    return -0.5 * (matrix.logdet() + torch.linalg.solve(matrix, torch.from_numpy(truth)).trace())


def hessian(periods: int, effect_var: float, rho: float) -> np.ndarray:
    truth = covariance(periods, effect_var, 1 - effect_var, rho)
    theta = torch.tensor([effect_var, 1 - effect_var, rho], dtype=torch.float64)
    return torch.autograd.functional.hessian(lambda at: expected_loglik(at, truth), theta).numpy()


def table_1() -> dict[str, str]:
    rows, records = [], []
    for (periods, rho), printed in TABLE_1.items():
        rows.append([periods, rho])
        for (units, effect_var), theirs in zip(COLUMNS, printed, strict=True):
            share = float((cell(units, periods, effect_var, rho)["effect_var"] == 0).mean())
            error = np.sqrt(share * (1 - share) / REPLICATIONS)
            rows[-1].append(f"{100 * share:.1f} ({theirs:g})")
            records.append([units, periods, effect_var, rho, share, round(error, 5), round(theirs / 100, 3)])
    columns = ["units", "periods", "effect_var", "ar1_rho", "corner_share", "mc_error", "published"]
    frame = pd.DataFrame(records, columns=columns)
    frame.to_csv(HERE / "table_1.csv", index=False)
    gap = 100 * (frame["corner_share"] - frame["published"]).abs()
    head = ["T", "rho", *(f"N={units}, {effect_var}" for units, effect_var in COLUMNS)]
    verdict = f"{(gap <= 1).sum()} of the 72 cells are within 1 point of the paper; the largest gap is {gap.max():.1f}."
    return {"table_1": f"{readme.table(head, rows, 2)}\n\n{verdict}", "implied": implied(frame)}


def implied(frame: pd.DataFrame) -> str:
    """A loss of d a unit puts the truth √(2Nd) standard errors from the corner."""
    losses, rows = dict(zip([20, 10, 5, 3], TABLE_2[0.0][0], strict=True)), []
    for row in frame.query("effect_var == 0.5 and ar1_rho == 0.9").itertuples():
        shares = (ndtr(-np.sqrt(2 * row.units * losses[row.periods])), row.corner_share, row.published)
        rows.append([row.units, row.periods, *(f"{100 * share:.1f}" for share in shares)])
    return readme.table(["N", "T", "Implied by their Table 2", "Ours", "Their Table 1"], rows, 2)


def table_2() -> dict[str, str]:
    """Data whose second moments are exactly the true ones have the expected log-likelihood for their own."""
    rows = []
    for k, periods in enumerate([20, 10, 5, 3]):
        values = np.tile(np.linalg.cholesky(covariance(periods, 0.5, 0.5, 0.9)).T * np.sqrt(periods), (100, 1))
        data = pd.DataFrame(values).stack().rename_axis(["id", "time"]).reset_index(name="y")
        model = tsml.Linear("y ~ 0", data, unit="id", time="time", errors=tsml.RandomEffect() + tsml.AR1())
        top = model.loglikeobs({"effect_var": 0.5, "ar1_var": 0.5, "ar1_rho": 0.9}).mean()
        base = abs(top + periods / 2 * np.log(2 * np.pi))
        for effect_var, (losses, percents) in TABLE_2.items():
            fit = model.fit(fixed={"effect_var": effect_var}, cov_type="hessian")
            loss = top - fit.loglik / len(values)
            estimates = [f"{fit.params[name]:.3f}" for name in ("ar1_var", "ar1_rho")]
            rows.append(
                [
                    periods,
                    effect_var,
                    *estimates,
                    f"{loss:.5f}",
                    f"{losses[k]:.5f}",
                    f"{100 * loss / base:.3f}",
                    percents[k],
                ]
            )
    head = ["T", "effect_var", "ar1_var", "ar1_rho", "Loss a unit", "Published", "Percent", "Published"]
    eigenvalues = ", ".join(f"{value:.4g}" for value in np.linalg.eigvalsh(hessian(3, 0.5, 0.9)))
    note = f"With T=3 the expected Hessian's eigenvalues are {eigenvalues}; the paper gives -103.8 and -0.0052."
    return {"table_2": f"{readme.table(head, rows, 2)}\n\n{note}"}


def check() -> dict[str, str]:
    """The closed form against `tsml study`, on the same panels."""
    rows = []
    for design in ("calzolari_1", "calzolari_2"):
        study = tsml.Study(design, replications=CHECKED)
        results = study.run(workers=1)
        panels = np.array([study.simulate(r).pivot(index="id", columns="time")["y"] for r in range(CHECKED)])
        ours = maximise(panels.swapaxes(1, 2) @ panels / panels.shape[1])["effect_var"]
        fits = results.replications.query("term == 'effect_var'")
        corners = [f"{100 * share:.1f}" for share in (fits["corner"].mean(), (ours == 0).mean())]
        same, gap = (fits["corner"] == (ours == 0)).sum(), (fits["estimate"] - ours).abs().max()
        rows.append([f"`{design}`", *corners, f"{same} of {CHECKED}", f"{gap:.1e}", len(results.failures)])
    head = ["Design", "Corners, `fit`", "Corners, closed form", "Same verdict", "Largest gap in effect_var", "Failures"]
    return {"check": readme.table(head, rows)}


def histograms(name: str, title: str, panels: dict[str, tuple[np.ndarray, float]], corner: np.ndarray) -> None:
    figure = Figure((3.3 * len(panels), 2.9), layout="constrained")
    for axes, (label, (values, truth)) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.hist([values[~corner], values[corner]], 60, stacked=True, label=["interior", "corner"])
        axes.axvline(truth, color="black", linestyle="--", linewidth=1, label="truth")
        axes.set_xlabel(label)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(title, fontsize=10)
    figure.savefig(HERE / name, dpi=90)


def figures() -> None:
    for number, units, periods in [(2, 100, 10), (1, 1000, 3)]:
        fits = cell(units, periods, 0.5, 0.9)
        corner, title = fits["effect_var"] == 0, f"N={units}, T={periods}, {REPLICATIONS:,} replications"
        panels = {
            name: (fits[name], truth) for name, truth in [("effect_var", 0.5), ("ar1_var", 0.5), ("ar1_rho", 0.9)]
        }
        histograms(f"figure_{number}.png", title, panels, corner)
    share, rho = fits["effect_var"] / (fits["effect_var"] + fits["ar1_var"]), fits["ar1_rho"]
    panels = {
        "γ = log of the effect's share, cut off at −8": (np.log(share.clip(np.exp(-8))), np.log(0.5)),
        "ω = ρ / √(1 − ρ²)": (rho / np.sqrt(1 - rho**2), 0.9 / np.sqrt(1 - 0.9**2)),
    }
    histograms("figure_3.png", title, panels, corner)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsml.TsmlWarning)
    figures()
    for part in (table_1, table_2, check):
        readme.update(HERE, **part())
