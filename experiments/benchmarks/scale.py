"""A latent-lag, effect + AR(1) Tobit with standard errors as the data grow. Each size runs in a process of its own."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import Row

import tsml
from tsml.kernels.numba import bridge

SIZES = [(10_000, 8, 5), (100_000, 8, 5), (1_000_000, 8, 5), (2_000, 50, 5), (10_000, 8, 200)]


def panel(units: int, periods: int, regressors: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {f"x{k}": rng.normal(size=units * periods) for k in range(regressors)}
    star = (sum(columns.values()) / np.sqrt(regressors)).reshape(units, periods)
    effect, noise = rng.normal(size=(2, units))
    for t in range(periods):
        noise = 0.2 * noise + np.sqrt(1 - 0.2**2) * rng.normal(size=units)
        star[:, t] += effect + noise + (0.4 * star[:, t - 1] if t else 0)
    rows = np.arange(units * periods)
    return pd.DataFrame({"id": rows // periods, "t": rows % periods, "y": star.ravel().clip(0), **columns}, copy=False)


def fit(data: pd.DataFrame) -> tsml.Result:
    errors, formula = tsml.RandomEffect() + tsml.AR1(), "y ~ " + " + ".join(data.columns[3:])
    return tsml.Tobit(formula, data, unit="id", time="t", errors=errors, lags=tsml.LatentLag(), initial="zero").fit()


def measure(*size: int) -> str:
    fit(panel(3_000, 8, 2))  # large enough to compile every kernel that the others use
    data, inside, kernels = panel(*size), [0.0], bridge.Launch.__call__

    def timed(*arguments) -> None:
        began = time.perf_counter()
        kernels(*arguments)
        inside[0] += time.perf_counter() - began

    bridge.Launch.__call__, began = timed, time.perf_counter()
    result = fit(data)
    seconds = time.perf_counter() - began
    assert result.converged and abs(result.params["latent_lag1"] - 0.4) < 5 * result.std_errors["latent_lag1"]
    # Linux only. The peak from getrusage would include that of the process that started this one.
    memory = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return f"{seconds:.1f} s, {inside[0] / seconds:.0%} of it in the kernels; {memory:.2f} GB"


def run() -> list[Row]:
    rows = []
    for size in SIZES:
        figure = subprocess.run(
            [sys.executable, __file__, *map(str, size)], stdout=subprocess.PIPE, text=True, check=True
        ).stdout
        rows.append(
            ("{:,} units, {} periods, {} regressors".format(*size), figure.strip(), "300 s, 4 GB" * (size[0] == 10**6))
        )
    return rows


if __name__ == "__main__":
    print(measure(*map(int, sys.argv[1:])))
