"""Checks on the values of arguments."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from cfmodel._base.units import Array
from cfmodel.errors import OptionError


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Accepts 15.0, which is what R sends for 15."""
    if not (_is_number(value) and low <= value <= high and value == int(value)):
        raise OptionError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    """A finite number strictly between `low` and `high`."""
    if not (_is_number(value) and low < value < high):
        limits = [f"above {low:g}"] * (low > -np.inf) + [f"below {high:g}"] * (high < np.inf)
        wanted = " ".join(["a finite number", " and ".join(limits)]).strip()
        raise OptionError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def positive_numbers(name: str, values: Any, most: int = 200) -> Array:
    listed = np.ravel(np.asarray(values, dtype=object)).tolist()
    if not 1 <= len(listed) <= most:
        raise OptionError(f"{name} must hold from 1 to {most} numbers.")
    return np.array([number(f"Each value of {name}", value, 0) for value in listed])


def choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if not any(np.isscalar(value) and value == allowed for allowed in choices):
        raise OptionError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def seed_value(value: Any) -> int:
    return whole_number("seed", value, 0, 2**63 - 1)
