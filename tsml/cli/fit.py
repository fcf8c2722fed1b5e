"""tsml fit"""

from typing import Any

from tsml.cli.inputs import read_model
from tsml.cli.outputs import output_folder
from tsml.configuration import fit_options
from tsml.files import csv_text, write_atomically


def run(config: dict[str, Any]) -> int:
    with output_folder(config, "fit", ["summary.txt", "estimates.csv", "result.json"]) as folder:
        options = fit_options(config)
        result = read_model(config).fit(**options)
        summary = result.summary()
        if folder is not None:
            write_atomically(folder / "summary.txt", summary + "\n")
            write_atomically(folder / "estimates.csv", csv_text(result.tidy()))
            result.save(folder / "result.json")
        print(summary)
    return 0 if result.converged else 3
