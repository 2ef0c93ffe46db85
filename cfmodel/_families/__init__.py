"""Sampling models. A module here that defines `FAMILY` is found without being listed."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from cfmodel._base.options import whole_number
from cfmodel._base.units import RANGE_ENDS, Censoring
from cfmodel._families.base import Family
from cfmodel._families.censored import WIDEST_RANGE
from cfmodel._families.student import STUDENT
from cfmodel.errors import OptionError

_MODULES = [importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)]
FAMILIES: dict[str, Family] = {m.FAMILY.name: m.FAMILY for m in _MODULES if hasattr(m, "FAMILY")}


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
    censoring: Censoring | None = None,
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


def censored_range(options: Mapping[str, Any]) -> Censoring | None:
    if (ends := options.get("censored")) is None:
        return None
    listed = list(ends) if isinstance(ends, Iterable) and not isinstance(ends, str) else [ends]
    if len(listed) != 2 or any(np.ndim(end) for end in listed):
        raise OptionError(
            "censored must be the least and the greatest suppressed count, as in (0, 9). Where the "
            "range varies by row, name the columns that hold its ends, as in ('low', 'high')."
        )
    low, high = (str(end) if isinstance(end, str) else end for end in listed)
    if not isinstance(low, str):
        low = whole_number("The least count in censored", low, 0, 10**9)
    if not isinstance(high, str):
        limits = (0, 10**9) if isinstance(low, str) else (low, low + WIDEST_RANGE)
        high = whole_number("The greatest count in censored", high, *limits)
    return low, high


def columns_needed(
    censoring: Censoring | None, variant: Variant | None
) -> dict[str, str | tuple[str, ...]]:
    """What the family in force reads from `Units.extra`, beyond the formula's parts."""
    ends = zip(RANGE_ENDS, censoring or (), strict=False)
    named = {name: end for name, end in ends if isinstance(end, str)}
    return {**named, **(variant.columns if variant else {})}
