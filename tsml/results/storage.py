"""Results as versioned JSON. Reading one runs no code from the file."""

import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from tsml.exceptions import DataError
from tsml.files import write_atomically
from tsml.results.description import Description
from tsml.results.estimates import Estimates

FORMAT, VERSION = "tsml-result", 1


def plain(value: Any) -> Any:
    """Strict JSON's types: null stands for NaN."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def save(path: str | os.PathLike, estimates: Estimates, description: Description) -> None:
    content = {"format": FORMAT, "version": VERSION, "estimates": asdict(estimates), "description": asdict(description)}
    write_atomically(path, json.dumps(plain(content), indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def read(path: str | os.PathLike) -> tuple[Estimates, Description]:
    try:
        content = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError:
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved tsml result, or it is damaged. Give a file written by `save`.")
    if content.get("version") != VERSION:
        raise DataError(
            f"{path} has the format version {content.get('version')}; this tsml reads {VERSION}. Upgrade it."
        )
    try:
        saved, size = content["estimates"], len(content["estimates"]["names"])
        shapes = {"values": (size,), "simulation_errors": (size,), "covariance": (size, size)}
        arrays = {key: np.array(saved[key], dtype=float).reshape(shape) for key, shape in shapes.items()}
        derived = {name: tuple(np.array(pair, dtype=float).tolist()) for name, pair in saved["derived"].items()}
        return Estimates(**saved | arrays | {"derived": derived}), Description(**content["description"])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{path} is damaged ({error!r}). Save the result again.") from None
