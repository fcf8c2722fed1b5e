"""The whole command, from process start to exit."""

import os
import subprocess
import sys
import tempfile
import time

from timing import Row


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*words: str) -> float:
            began, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": folder}
            environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or no run would be warm
            subprocess.run(
                [sys.executable, "-m", "tsml", *words], cwd=folder, env=environment, capture_output=True, check=True
            )
            return time.perf_counter() - began

        return [
            ("`tsml fit`, the first run, which compiles", f"{seconds('fit'):.1f} s", ""),
            ("`tsml fit`, warm", f"{min(seconds('fit') for _ in range(3)):.1f} s", ""),
            ("`tsml --help`", f"{min(seconds('--help') for _ in range(3)):.2f} s", ""),
        ]
