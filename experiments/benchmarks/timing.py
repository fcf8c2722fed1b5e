"""What the benchmarks share."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import torch

Row = tuple[str, str, str]  # what, the figure, the target


def best_time(function: Callable[[], object], repeats: int = 5) -> float:
    """The least wall time in seconds, after one call to warm up."""
    function()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def run_peer(program: str, script: str, **tables: pd.DataFrame) -> dict[str, float]:
    """Run an R or gretl script beside NAME.csv files, and return what it prints as lines of `RESULT key number`."""
    command = {"R": ["Rscript", "script"], "gretl": ["gretlcli", "-b", "script.inp"]}[program]
    if shutil.which(command[0]) is None:
        raise RuntimeError(f"{command[0]} is not installed")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, command[-1]).write_text(script)
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    lines = [line.split() for line in done.stdout.splitlines() if line.startswith("RESULT ")]
    if done.returncode or not lines:
        raise RuntimeError(f"{program} failed: {(done.stdout + done.stderr)[-400:]}")
    return {key: float(value) for _, key, value in lines}
