"""Checks of the numbers and names that configure a module or a fit."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

from tsml.exceptions import SpecificationError


def whole_number(name: str, value: Any, low: int, high: int, reason: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise SpecificationError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.{reason}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise SpecificationError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def checked_seed(seed: Any) -> int:
    return whole_number("seed", seed, 0, 2**63 - 1)
