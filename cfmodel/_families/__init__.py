"""Sampling models. A module here that defines `FAMILY` is found without being listed."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from cfmodel._base.options import whole_number
from cfmodel._families.base import Family
from cfmodel._families.student import STUDENT
from cfmodel.errors import OptionError

_MODULES = [importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)]
FAMILIES: dict[str, Family] = {m.FAMILY.name: m.FAMILY for m in _MODULES if hasattr(m, "FAMILY")}

_WIDEST_CENSORING = 200  # a censored row's posterior has components for each count in the range


def get_family(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise OptionError(f"There is no family {name!r}. Choose one of {', '.join(FAMILIES)}.")
    return FAMILIES[name]


class Variant(Protocol):
    """A likelihood that another module brings. Saved fits hold it, so it needs a `Record`."""

    @property
    def columns(self) -> Mapping[str, str | tuple[str, ...]]:
        """The columns of the table that it needs in `Units.extra`; see `Design.extra_columns`."""

    def family(self, plain: Family) -> Family:
        """Its version of the family that would be in force without it."""


def in_force(
    name: str,
    censoring: tuple[int, int] | None = None,
    has_df: bool = False,
    variant: Variant | None = None,
) -> Family:
    """The named family, as censoring, estimated variances or a `variant` change its likelihood."""
    family = get_family(name)
    if censoring is not None:
        family = family.censored(*censoring)
    if has_df:
        family = STUDENT
    return variant.family(family) if variant else family


def censored_range(options: Mapping[str, Any]) -> tuple[int, int] | None:
    if (ends := options.get("censored")) is None:
        return None
    listed = np.ravel(np.asarray(ends, dtype=object)).tolist()
    if len(listed) != 2:
        raise OptionError(
            "censored must be the least and the greatest suppressed count, as in (0, 9), "
            f"not {ends!r}."
        )
    low = whole_number("The least count in censored", listed[0], 0, 10**9)
    high = whole_number("The greatest count in censored", listed[1], low, low + _WIDEST_CENSORING)
    return low, high
