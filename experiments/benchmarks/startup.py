"""The whole command, from process start to exit."""

import os
import subprocess
import sys
import tempfile
import time

from timing import Row

IMPORTS = ("-c", "import hydra, numba, os, pandas, torch; os._exit(0)")


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*words: str, program: tuple[str, str] = ("-m", "tsml")) -> float:
            began, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": folder}
            environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or no run would be warm
            subprocess.run(
                [sys.executable, *program, *words], cwd=folder, env=environment, capture_output=True, check=True
            )
            return time.perf_counter() - began

        return [
            ("`tsml fit`, the first run, which compiles", f"{seconds('fit'):.1f} s", ""),
            ("`tsml fit`, warm", f"{min(seconds('fit') for _ in range(3)):.1f} s", ""),
            ("The same with report=false", f"{min(seconds('fit', 'report=false') for _ in range(3)):.1f} s", ""),
            (
                "Importing torch, pandas, numba and Hydra alone",
                f"{min(seconds(program=IMPORTS) for _ in range(3)):.1f} s",
                "",
            ),
            ("`tsml --help`", f"{min(seconds('--help') for _ in range(3)):.2f} s", ""),
        ]
