"""Rewrite the README's tables from finished studies: python experiments/keane_sauer/tables.py runs/keane_*"""

import sys
from pathlib import Path

import tsml

MARK = "<!-- tables -->"
TERMS = ["Intercept", "x", "decay_weight", "decay_rate", "last_choice", "effect_sd", "ar1_rho", "report_accuracy"]
HEAD = ["Term", "Truth", "Mean", "MC error", "Median", "SD", "Mean SE / SD", "Coverage", "Paper's mean", "Paper's SD"]


def table(folder: str) -> str:
    summary = tsml.Study.read(folder).summary.set_index("term")
    lines = ["| " + " | ".join(HEAD) + " |", "|---" * len(HEAD) + "|"]
    for term in (term for term in [*TERMS, "impute_rho(x)"] if term in summary.index):
        row = summary.loc[term]
        cells = [f"{row[key]:.3f}" for key in ("truth", "mean", "mean_mc_error", "median", "sd")]
        cells += [f"{row['mean_se'] / row['sd']:.2f}", f"{row['coverage']:.2f}"]
        cells += [f"{row[key]:.3f}".replace("nan", "") for key in ("published_mean", "published_sd")]
        lines.append(f"| `{term}` | " + " | ".join(cells) + " |")
    counts = f"{summary['replications'].iloc[0]} replications, {summary['failures'].iloc[0]} failures."
    return "\n".join([f"### `{folder.rstrip('/').rpartition('/')[2]}`", "", counts, "", *lines, ""])


if __name__ == "__main__":
    readme = Path(__file__).with_name("README.md")
    prose = readme.read_text(encoding="utf-8").partition(MARK)[0]
    readme.write_text(f"{prose}{MARK}\n\n" + "\n".join(map(table, sys.argv[1:])), encoding="utf-8")
