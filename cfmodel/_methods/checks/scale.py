"""Signs that estimates are on a scale where their errors are not normal with the stated variance.

A variance that follows its own estimate makes the extreme estimates look precise, or the low ones,
and shrinkage then trusts just the rows that it should not.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array, Units
from cfmodel._tables import Table
from cfmodel._tables.training import Training
from cfmodel.errors import CfModelError

_LEAST_ROWS = 10
_READ_ROWS = 2048
# It matters where, in this share of rows, moving the estimate by two standard errors would change
# its variance by this factor.
_SHARE, _FACTOR = 0.02, 1.2
_NEAR_WHOLE, _MOSTLY = 0.1, 0.9
_NOISY_RATIO = 0.15  # a standard error, relative to the ratio
_LEAST_Z = 4.0

_CORRELATIONS = "For correlations, fit atanh(r) with the variance 1 / (n - 3)."
_PROPORTIONS = "For proportions, fit the successes with family='binomial', as in k ~ x | n."
_RATES = "For rates, fit the counts with family='poisson', as in cases ~ x | exposure."
_RATIOS = "Fit the log of the ratio, as log(1 + lift) or log(ratio), with the variance of that log."


class _Textbook(NamedTuple):
    """A variance that is `shape(y)` over a whole number."""

    lowest: float
    highest: float
    shape: Callable[[Array], Array]
    cure: str


_TEXTBOOK = (
    _Textbook(0, 1, lambda p: p * (1 - p), _PROPORTIONS),
    _Textbook(0, 100, lambda p: p * (100 - p), _PROPORTIONS),
    _Textbook(-1, 1, lambda r: 1 - r**2, _CORRELATIONS),
    _Textbook(-1, 1, lambda r: (1 - r**2) ** 2, _CORRELATIONS),
    _Textbook(0, np.inf, np.square, _RATES),
)


def variance_follows_estimate(table: Table, training: Training) -> str | None:
    if len(units := training.thinned(_READ_ROWS)) < _LEAST_ROWS:
        return None
    with np.errstate(all="ignore"):
        cure = _textbook(units) or _ratio(units) or _as_written(table)
    return cure and (
        f"{table.design.noise} seems to be computed from {table.design.response} itself, so an "
        "estimate's error changes its weight, which biases the fit and can make false calls. "
        f"{cure}"
    )


def _textbook(units: Units) -> str | None:
    order = np.lexsort((units.noise, units.y))
    y, noise = units.y[order], units.noise[order]
    for lowest, highest, shape, cure in _TEXTBOOK:
        if not (lowest <= y.min() and y.max() <= highest):
            continue
        # Rounded numbers can give whole ones by accident, but then so do other rows' estimates.
        own, others = (_share_whole(shape(each) / noise) for each in (y, np.roll(y, len(y) // 2)))
        if own >= _MOSTLY and others < 0.6 and _matters(shape(y), shape(_moved(y, noise))):
            return cure
    return None


def _share_whole(sizes: Array) -> float:
    return float(np.mean((np.abs(sizes - np.round(sizes)) < _NEAR_WHOLE) & (sizes > 0.5)))


def _moved(y: Array, noise: Array) -> Array:
    reach = 2 * np.sqrt(noise)
    return y + np.clip(np.median(y) - y, -reach, reach)


def _matters(variance: Array, moved: Array) -> bool:
    return bool(np.mean(np.abs(np.log(moved / variance)) > np.log(_FACTOR)) > _SHARE)


def _ratio(units: Units) -> str | None:
    """Among noisy ratios, the variance rises with the estimate, and that of its log does not."""
    y, noise = units.y, units.noise
    for floor, one in ((0, np.median(y)), (-1, 1), (-100, 100)):  # ratios, lifts and percentages
        if y.min() <= floor:
            continue
        ratio = y - floor
        noisy = noise / (ratio * one) > _NOISY_RATIO**2  # chosen halfway between the two scales
        if noisy.sum() < _LEAST_ROWS:
            continue
        ranks = pd.DataFrame(np.c_[y, noise, noise / ratio**2][noisy]).rank().to_numpy()
        raw, logged = np.corrcoef(ranks.T)[0, 1:]
        if raw * np.sqrt(noisy.sum()) > _LEAST_Z and raw > 1.5 * abs(logged):
            return _RATIOS
    return None


def _as_written(table: Table) -> str | None:
    """Whether the formula's variance reads the response, other than as in (y / z)**2."""
    design = table.design
    if (name := design.response_in_noise) is None:
        return None
    frame = table.frame.head(_READ_ROWS)
    with suppress(CfModelError):
        units, positions = design.evaluate(frame)
        if len(units) < _LEAST_ROWS:
            return None

        def noise_at(y: Array) -> Array:
            return design.noise_of(frame.iloc[positions].rename(columns=str).assign(**{name: y}))

        # There y only turns a statistic back into the standard error that it came from.
        if np.allclose(noise_at(units.y / 2), units.noise / 4, rtol=1e-6, atol=0):
            return None
        if _matters(units.noise, noise_at(_moved(units.y, units.noise))):
            return (
                "Use a scale where the variance does not follow it: atanh(r) for correlations, "
                "the log for ratios, or family='binomial' or 'poisson' for counts."
            )
    return None


def null_out_of_reach(table: Table, units: Units, null: float | None) -> str | None:
    """A null's estimates fall on both sides of it. For a ratio, no effect is 1 and not 0."""
    y, name = units.y, table.design.response
    if null is None or len(units) < _LEAST_ROWS:
        return None
    ratios = y.min() > 0 and 2 / 3 < np.median(y) < 3 / 2
    to_logs = f"fit log({name}) with null=0, and with the variance of the log."
    if ratios and null == 0:
        return (
            f"{name} is always positive and lies about 1, like an odds, risk or hazard ratio, so "
            f"every row differs from null=0. If it is a ratio, {to_logs}"
        )
    if ratios and null == 1 and np.quantile(units.noise, 0.9) > _NOISY_RATIO**2:
        return (
            f"{name} looks like a ratio, whose errors are too skewed here for the normal model, "
            f"and whose standard error is often that of its log. If it is one, {to_logs}"
        )
    if len(y) >= 10 * _LEAST_ROWS and (y.min() > null or y.max() < null):
        return (
            f"No value of {name} is {'below' if y.min() > null else 'above'} null={null:g}, as "
            "half of those with no effect would be. Check that the estimates have their signs, and "
            f"that no rows were selected. If {name} is a ratio, {to_logs}"
        )
    return None
