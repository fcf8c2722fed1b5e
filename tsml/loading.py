"""Saved results."""

import os

from tsml.results import storage
from tsml.results.result import Result


def load(path: str | os.PathLike) -> Result:
    """The result that `Result.save` or `tsml fit` wrote."""
    return Result(*storage.read(path))
