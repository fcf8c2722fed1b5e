"""Chang's Tables 1 to 7 from finished studies: python -m experiments.chang.tables FOLDER"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from experiments import readme
from tsml.studies import tables

HERE = Path(__file__).parent
DESIGNS = [f"chang_{k}" for k in (1, 2, 3, 4, 5, "5_zero_start", 6, 7)]
THEIR_REPLICATIONS = 1_000


def comparison(summary: pd.DataFrame) -> str:
    """The paper's parameters. z is the gap between the means over the Monte Carlo error of that gap."""
    rows = []
    for (design, term), own in summary.groupby(["design", "term"], sort=False):
        own = own.set_index("estimator")
        if own["published_mean"].notna().any():
            rows.append([design, f"`{term}`", f"{own['truth'].iloc[0]:g}"])
            for estimator in ("linear", "published"):
                row = own.loc[estimator]
                # Their spread is taken to be ours, since the paper prints the RMSE.
                z = (row["mean"] - row["published_mean"]) / np.hypot(
                    row["mean_mc_error"], row["sd"] / THEIR_REPLICATIONS**0.5
                )
                shown = f"**{z:.1f}**" if abs(z) > 3 else f"{z:.1f}"
                rows[-1] += [f"{row['mean']:.4f}", f"{row['published_mean']:.4f}", shown]
            rows[-1].append(f"{own.loc['default', 'mean']:.4f}")
    head = ["Design", "Term", "Truth", "`linear`", "Paper", "z", "`published`", "Paper", "z", "`default`"]
    return readme.table(head, rows, 2)


def default(summary: pd.DataFrame) -> str:
    own = summary[(summary["estimator"] == "default") & summary["term"].str.contains("^x$|Intercept|lag")]
    rows = [
        [row.design, f"`{row.term}`", f"{(row.mean - row.truth) / row.sd:.3f}", f"{row.coverage:.3f}"]
        + [f"{row.mean_se / row.sd:.3f}", row.failures]
        for row in own.itertuples()
    ]
    return readme.table(["Design", "Term", "Bias / SD", "Coverage", "Mean SE / SD", "Failures"], rows, 2)


if __name__ == "__main__":
    summaries = {name: pd.read_csv(Path(sys.argv[1], f"design={name}", "summary.csv")) for name in DESIGNS}
    summary = pd.concat(summaries, names=["design"]).reset_index(level=0)
    summary.to_csv(HERE / "summary.csv", index=False, float_format="%.5g")
    sections = [f"## {name}\n\n{tables.markdown(table)}" for name, table in summaries.items()]
    (HERE / "tables.md").write_text("\n".join(["# Every statistic of Chang's designs\n", *sections]), encoding="utf-8")
    readme.update(HERE, comparison=comparison(summary), default=default(summary))
