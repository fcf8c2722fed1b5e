"""Saved results."""

import os
from typing import Any

import tsml
from tsml.exceptions import DataError, SpecificationError, TsmlError
from tsml.models.base import Model
from tsml.results import storage


def load(path: str | os.PathLike) -> Any:
    """The result or posterior that `save`, `tsml fit` or `tsml sample` wrote. It runs no code from the file."""
    content = storage.read(path)
    try:
        name = content["model"]["class"]
        cls = getattr(tsml, name) if name in tsml.__all__ else None
        if not (isinstance(cls, type) and issubclass(cls, Model)):
            raise KeyError(name)
        model = _restore(cls, content["model"])
        if content["format"] == "tsml-posterior":
            return tsml.Posterior.restore(content, model)
        estimates, description = storage.restore(content)
        if isinstance(model, Model):
            model = model.at(dict(zip(estimates.names, estimates.values, strict=True)) | estimates.constants)
        return cls.result_class(estimates, description, model)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        if isinstance(error, TsmlError):
            raise
        raise DataError(f"{path} is damaged ({error!r}). Save the result again.") from None


def _restore(cls: type[Model], entry: dict[str, Any]) -> Model | storage.Unavailable:
    """The model; or, where it needs code that is not at hand, the reason, so that the estimates still open."""
    if entry["specification"] is None:
        return storage.Unavailable(entry)
    try:
        return cls.restore(entry["specification"])
    except SpecificationError as error:
        return storage.Unavailable(entry | {"reason": f"{error} Then load it again."})
