"""Functions that designs name with `_target_`, importable by worker processes."""

import os
import time
from pathlib import Path

import pandas as pd
import torch

import tsml


def normal_sample(rng, units, truth):
    return pd.DataFrame({"y": rng.normal(truth["mean"], 2.0, units)})


def sample_mean(data, log=None, hold=None):
    """With the known standard error. `log` gets a line for each call, with the process and its threads.

    Calls after the sixth wait while the file `hold` exists, so that a test can strike midway.
    """
    if log:
        with Path(log).open("a") as file:
            file.write(f"{os.getpid()} {torch.get_num_threads()} {os.environ.get('OPENBLAS_NUM_THREADS')}\n")
    while hold and Path(hold).exists() and len(Path(log).read_text().splitlines()) > 6:
        time.sleep(0.02)
    return {"mean": (data["y"].mean(), 2.0 / len(data) ** 0.5)}


def fussy(data):
    if data["y"].iloc[0] > 2:
        raise ValueError("the first value is\ntoo large")
    return sample_mean(data)


def design(**options):
    return {
        "units": 25, "truth": {"mean": 1.0}, "data": {"_target_": "study_hooks.normal_sample"},
        "estimators": {"mean": {"_target_": "study_hooks.sample_mean", **options}},
    }  # fmt: skip


class Branching(tsml.ErrorStructure):
    """Independent noise, written so that vmap cannot follow it."""

    name = "noise"

    def __init__(self):
        super().__init__()
        self.declare("var", tsml.Variance(), start=1.0)

    def covariance(self, panel):
        return (self.var if self.var > 0 else -self.var) * torch.eye(panel.shape[-1], dtype=self.var.dtype)
