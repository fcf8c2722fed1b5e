"""The long form of the joint-distribution test in tests/bayes, as a Markdown table."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from bayes.joint import CASES, joint_test

RUNS = [(name, False, 20_000) for name in CASES]
RUNS += [(name, True, 3_000) for name in ("tobit, effect + AR(1)", "tobit, latent lag")]

if __name__ == "__main__":
    print("| Model | Sweep | Iterations | z statistics | Largest | Root mean square |\n" + "| --- " * 6 + "|")
    for seed, (name, general, iterations) in enumerate(RUNS, 1):
        z = joint_test(CASES[name], iterations, seed, general=general).to_numpy()
        cells = [name, "general" if general else "compiled", f"{iterations:,}", str(z.size)]
        print("|", " | ".join([*cells, f"{np.abs(z).max():.2f}", f"{np.sqrt(np.mean(z**2)):.2f}"]), "|", flush=True)
