"""The value against which units are called high or low."""

from __future__ import annotations

import numpy as np

from cfmodel._base.options import number
from cfmodel._base.units import Array, Sums, Units
from cfmodel._methods.fit import Fit
from cfmodel._tables import Table

# With fewer raw estimates than this share on one side of it, as for incomes, zero is no hypothesis.
_LEAST_ON_EACH_SIDE = 0.02


def given_reference(fit: Fit, given: float | None) -> float | None:
    link = fit.family.link
    return None if given is None else number("reference", given, link.lowest, link.highest)


def reference_value(fit: Fit, table: Table, given: float | None = None) -> float | None:
    """`given`, or the null value, or zero if the raw estimates lie around it; otherwise None.

    It is NaN if each unit has a null of its own.
    """
    if given is not None:
        return given_reference(fit, given)
    if isinstance(fit.rule.null, str):
        return np.nan
    if fit.rule.null is not None or not fit.family.link.signed:
        return fit.rule.null
    sides = table.total(_count_signs)
    return 0.0 if min(sides) > _LEAST_ON_EACH_SIDE * sum(sides) else None


def reference_name(fit: Fit, reference: float | None = None, owner: str = "its") -> str:
    """In words. The default is the null."""
    value = fit.rule.null if reference is None or np.isnan(reference) else reference
    return f"{owner} {value}" if isinstance(value, str) else f"{value:.4g}"


def _count_signs(units: Units) -> Sums:
    return np.count_nonzero(units.y > 0), np.count_nonzero(units.y < 0)


def references(units: Units, reference: float) -> Array:
    return units.extra["null"] if np.isnan(reference) else np.full(len(units), reference)
