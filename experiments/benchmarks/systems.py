"""Censored demand systems: six goods on Mexican households, and twelve simulated goods."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd

import tsml


def demand(data: pd.DataFrame, goods: int, **options: object) -> tsml.AlmostIdealDemand:
    shares, prices = ([f"{stem}{i + 1}" for i in range(goods)] for stem in ("s", "lnp"))
    return tsml.AlmostIdealDemand(data, shares=shares, log_prices=prices, log_expenditure="lnw", **options)


def simulated(goods: int, households: int) -> tsml.AlmostIdealDemand:
    """With two demographics, about 30% zeros in each share, and correlations of either sign."""
    generator = np.random.default_rng(0)
    columns = {f"lnp{i + 1}": generator.normal(0, 0.3, households) for i in range(goods)}
    columns |= {name: generator.normal(0, 0.5, households) for name in ("lnw", "age", "size")}
    options = {"demographics": ["age", "size"], "negative_residual": True}
    model = demand(pd.DataFrame(columns | {f"s{i + 1}": np.nan for i in range(goods)}), goods, **options)
    truth = {name: generator.normal(0, 0.015) + 0.05 * name.endswith("Intercept") for name in model.params.index}
    loadings = generator.uniform(-0.6, 0.6, goods - 1)
    for i in range(goods - 1):
        truth[f"var(s{i + 1})"] = 0.01
        truth |= {f"corr(s{j + 1},s{i + 1})": loadings[i] * loadings[j] for j in range(i)}
    return demand(model.simulate(truth), goods, **options)


def timed(model: tsml.AlmostIdealDemand, simulator: str) -> str:
    began = time.perf_counter()
    result = model.fit(simulator=simulator, progress=False)
    state = "converged" if result.converged else "NOT CONVERGED"
    seconds, free = time.perf_counter() - began, model.params.index.intersection(result.params.index)
    return f"{seconds:.1f} s, {state}, {len(free)} parameters"


def run() -> list[tuple[str, str, str]]:
    simulated(4, 500).fit(progress=False)  # loads the kernels
    file, rows = Path(os.environ.get("TSML_DATA", "?"), "mexican_food.csv.gz"), []
    food = demand(pd.read_csv(file), 6, demographics=["age", "size", "sex", "educ"]) if file.exists() else None
    for name, simulator, target in [
        ("simulated ML", "auto", "about 10 s or less"),
        ("pairwise quasi-ML", "pairwise", "converges"),
        ("marginal quasi-ML", "marginal", "converges"),
    ]:
        figure = "skipped: TSML_DATA has no mexican_food.csv.gz" if food is None else timed(food, simulator)
        rows.append((f"Six goods, 8,777 Mexican households, {name} with errors", figure, target))
    figure = timed(simulated(12, 5_000), "auto")
    return [
        *rows,
        ("Twelve goods, 5,000 simulated households, simulated ML with errors", figure, "about 120 s or less"),
    ]


if __name__ == "__main__":
    for row in run():
        print(*row, sep=" | ")
