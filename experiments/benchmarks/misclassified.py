"""One fit of Keane and Sauer's model at the size of their Table 3."""

import warnings
from functools import partial

from timing import Row, best_time, threads

import tsml


def run() -> list[Row]:
    rows = []
    for design, impute, gaps in [("keane_3a", None, "choices"), ("keane_3b", ["x"], "choices and regressors")]:
        data = tsml.Study(design).simulate(0)
        model = tsml.MisclassifiedProbit("y ~ x", data, unit="id", time="time", lags=tsml.DecayingLag(), impute=impute)
        for simulator, label, target in [(tsml.GHK(500), "500 draws", "15 s"), ("auto", "automatic draws", "")]:
            with threads(2), warnings.catch_warnings():
                warnings.simplefilter("ignore", tsml.TsmlWarning)  # 500 draws leave about a tenth of a standard error
                seconds = best_time(partial(model.fit, simulator=simulator, fixed={"noise_var": 0.25}), repeats=1)
            what = f"Misclassified probit, N=500, T=10, 20% of {gaps} missing, {label}, two threads"
            rows.append((what, f"{seconds:.1f} s", target and f"{target}; the paper took 2.2 hours in 2001"))
    return rows
