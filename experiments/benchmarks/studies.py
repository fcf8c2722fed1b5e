"""A Monte Carlo study from the command line, with its start-up and its files."""

import subprocess
import sys
import tempfile
import time

import pandas as pd

import tsml


def run() -> list[tuple[str, str, str]]:
    seconds = {}
    for batch in (25, 1):
        for _ in range(2):  # the first run loads the kernels
            study = tsml.Study("chang_1", replications=25, estimators=["default"], batch=batch)
            seconds[batch] = study.run(workers=1).seconds["default"]
    with tempfile.TemporaryDirectory() as folder:
        settings = ["design=chang_1", "estimators=[default]", "replications=1000", "workers=2", f"out={folder}"]
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "tsml", "study", *settings], check=True, capture_output=True)
        elapsed = time.perf_counter() - began
        fits = pd.read_csv(f"{folder}/summary.csv")["with_se"].min()
    return [
        (
            "`tsml study`: 1,000 `default` replications of chang_1 on two cores",
            f"{elapsed:.0f} s; {fits:,} with standard errors",
            "about 60 s or less",
        ),
        (
            "CPU time of one such fit, in a batch of 25 and alone",
            f"{1e3 * seconds[25]:.0f} ms and {1e3 * seconds[1]:.0f} ms",
            "the batch is faster",
        ),
    ]
