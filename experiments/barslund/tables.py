"""Write tables.md from the folder that run.py filled, and print the overview for README.md.

python experiments/barslund/tables.py FOLDER
"""

import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import tsml

ESTIMATORS = ["sml", "pairwise", "marginal", "uncensored"]
CONTESTS = [("pairwise", "sml"), ("marginal", "sml"), ("marginal", "pairwise")]
GOODS = range(1, 5)
SYMBOLS = {f"s{i}:lnp{j}": f"γ{i}{j}" for i, j in itertools.combinations_with_replacement(GOODS, 2)}
SYMBOLS |= {f"sd(s{i})": f"σ{i}" for i in GOODS}
SYMBOLS |= {f"corr(s{i},s{j})": f"ρ{i}{j}" for i, j in itertools.combinations(GOODS, 2)}
SYMBOLS |= {f"s{i}:Intercept": f"α{i}" for i in GOODS} | {f"s{i}:lnx": f"β{i}" for i in GOODS}


def markdown(head, rows):
    lines = [head, ["---", *["--:"] * (len(head) - 1)], *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


class Design:
    """The errors of the replications in which every estimator succeeded, so that the tests are paired."""

    def __init__(self, folder, number):
        results = tsml.Study.read(folder / f"barslund_{number}")
        table, self.summary = results.replications, results.summary.set_index(["estimator", "term"])
        self.failures, self.truth = len(results.failures), self.summary["truth"]["sml"]
        wide = table[~table.failed.astype(bool)].pivot(
            index="replication", columns=["estimator", "term"], values="estimate"
        )
        wide = wide.dropna()
        self.errors = {
            name: (wide[name] - self.truth).reindex(columns=list(SYMBOLS)).dropna(axis=1) for name in ESTIMATORS
        }
        self.count, self.number = len(wide), number
        self.title = f"{['base', 'doubled'][number > 3]}, {[200, 1_000, 3_000][(number - 1) % 3]:,}"

    def contest(self, first, second):
        """By parameter: the paired t statistic of MSE(first) − MSE(second), and its two-sided p-value."""
        terms = self.errors[first].columns
        test = stats.ttest_rel(self.errors[first] ** 2, self.errors[second][terms] ** 2)
        return pd.DataFrame({"t": test.statistic, "p": test.pvalue}, terms)

    def table(self):
        tests, rows = [self.contest(*pair) for pair in CONTESTS], []
        for term, symbol in SYMBOLS.items():
            row = [symbol, f"{self.truth[term]:g}"]
            for errors in self.errors.values():
                error = errors.get(term)
                row += (
                    ["", ""]
                    if error is None
                    else [f"{100 * error.mean() / self.truth[term]:.2f}", f"{1e4 * (error**2).mean():.3f}"]
                )
            for test in tests:
                stars = r"\*" * sum(test.p.get(term, 1) < level for level in (0.1, 0.05, 0.01))
                row.append("−+"[int(test.t[term] > 0)] + stars if term in test.index else "")
            rows.append(row)
        head = [f"{name} {figure}" for name in ESTIMATORS for figure in ("dev.", "MSE")]
        return markdown(["", "True", *head, *(f"{a} − {b}" for a, b in CONTESTS)], rows)

    def overview(self):
        row = [f"{self.number}: {self.title}", str(self.count), str(self.failures)]
        for first, second in CONTESTS:
            worse, better = self.errors[first] ** 2, self.errors[second][self.errors[first].columns] ** 2
            excess, test = 100 * ((worse - better) / better.mean()).mean(axis=1), self.contest(first, second)
            counts = [int(((test.p < 0.05) & (sign * test.t > 0)).sum()) for sign in (1, -1)]
            row += [f"{excess.mean():.2f}% ({excess.sem():.2f})", f"{counts[0]} : {counts[1]}"]
        return row

    def against_the_paper(self):
        """The mean ratio of our MSE to the paper's, and the largest gap in the means in Monte Carlo errors of both."""
        row = [f"{self.number}: {self.title}"]
        for name, errors in self.errors.items():
            printed = self.summary.loc[name].reindex(errors.columns)
            ratio = ((errors**2).mean() / printed.published_rmse**2).mean()
            gap = (errors.mean() + self.truth - printed.published_mean) / (
                errors.std() * np.sqrt(1 / self.count + 1 / 500)
            )
            row.append("" if np.isnan(ratio) else f"{ratio:.2f}, {gap.abs().max():.1f}")
        return row


if __name__ == "__main__":
    designs = [Design(Path(sys.argv[1]), number) for number in range(1, 7)]
    parts = [
        "# Barslund's six designs",
        "`dev.` is the deviation of the mean estimate from the truth, in per cent, and `MSE` is multiplied by 10,000.\n"
        "The last three columns give the sign of a difference in MSE, so + favours the estimator that uses more\n"
        "information. One, two and three stars mark a paired two-sided t test at 10%, 5% and 1%.\n"
        "[README.md](README.md) has the commands and the conclusions.",
    ]
    for design in designs:
        kind, households = design.title.split(", ")
        heading = (
            f"## barslund_{design.number}: {kind} correlations, {households} households, {design.count} replications"
        )
        parts += [heading, design.table()]
    Path(__file__).with_name("tables.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    head = [text for first, second in CONTESTS for text in (f"{first} over {second}", "tests")]
    print(
        markdown(["Design", "Replications", "Failed fits", *head], [design.overview() for design in designs]),
        end="\n\n",
    )
    print(markdown(["Design", *ESTIMATORS], [design.against_the_paper() for design in designs[:4]]))
