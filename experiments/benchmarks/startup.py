"""The whole command, from process start to exit, in CPU seconds."""

import os
import resource
import subprocess
import sys
import tempfile

from timing import Row

IMPORTS = "import hydra, numba, os, pandas, torch; os._exit(0)"
ALL_IMPORTS = (
    "import gc; gc.disable(); import formulaic, os, tsml.cli.composing, tsml.cli.fit, tsml.models.family; os._exit(0)"
)
FIT = ("-m", "tsml", "fit")
WARM = {
    "`tsml fit`, warm": FIT,
    "The same with report=false": (*FIT, "report=false"),
    "Its imports alone": ("-c", ALL_IMPORTS),
    "Importing torch, pandas, numba and Hydra alone": ("-c", IMPORTS),
    "`tsml --help`": ("-m", "tsml", "--help"),
}
ROUNDS = 7


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*words: str) -> float:
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or no run would be warm
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            subprocess.run([sys.executable, *words], cwd=folder, env=environment, capture_output=True, check=True)
            after = resource.getrusage(resource.RUSAGE_CHILDREN)
            return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

        first = seconds(*FIT)
        # They take turns, so that a drift of the machine's speed meets all.
        rounds = [[seconds(*words) for words in WARM.values()] for _ in range(ROUNDS)]
    least = dict(zip(WARM, map(min, zip(*rounds, strict=True)), strict=True))
    extra = least["`tsml fit`, warm"] - least["Its imports alone"]
    return [
        ("`tsml fit`, the first run, which compiles", f"{first:.1f} s", ""),
        *((name, f"{own:.2f} s", "") for name, own in least.items()),
        ("What a warm fit takes beyond its imports", f"{extra:.2f} s", "1 s"),
    ]
