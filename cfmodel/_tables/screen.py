"""Decide which rows may inform a fit, and what becomes of the others."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Term, Units
from cfmodel._families.base import Family
from cfmodel._tuning import tables as tuning
from cfmodel.errors import DataError

_LARGEST_POWER = 120  # of ten; squares of such values leave room for a fit's own factors
_NORMAL_MEDIAN_SQUARE = 0.4549


class Routes(NamedTuple):
    """Masks that partition the rows."""

    ordinary: Array
    exact: Array
    vague: Array
    outlying: Array


@dataclass(frozen=True)
class Screen:
    centre: float  # a typical link, less the offset
    spread: float  # a robust variance of the true links
    scale: float  # a typical distance of a raw estimate from `centre`
    response_limit: float
    x_centre: Array
    x_limit: Array

    def routes(self, family: Family, units: Units) -> Routes:
        units = self._with_true_zeros(family, units)
        exact, vague = family.checks.is_exact(units), family.checks.is_vague(units)
        far = _remoteness(family, units, self.centre, self.spread) > self.response_limit
        outlying = (far | self._far_covariates(units)) & ~exact & ~vague
        return Routes(~(exact | vague | outlying), exact, vague, outlying)

    def exact_evidence(self, family: Family, units: Units) -> Array:
        """The exact rows that are not far out."""
        rows = family.checks.is_exact(self._with_true_zeros(family, units))
        with np.errstate(divide="ignore"):
            distance = np.abs(family.link.forward(units.y[rows]) - self._centres(units.take(rows)))
        rows[rows] = distance <= self.response_limit * self.scale
        return rows & ~self._far_covariates(units)

    def _far_covariates(self, units: Units) -> Array:
        far = np.zeros(len(units), dtype=bool)
        for column in np.flatnonzero(np.isfinite(self.x_limit)):
            far |= np.abs(units.x[:, column] - self.x_centre[column]) > self.x_limit[column]
        return far

    def ordinary(self, family: Family, units: Units) -> Units:
        keep = self.routes(family, units).ordinary
        return self.regularised(family, units if keep.all() else units.take(keep))

    def regularised(self, family: Family, units: Units) -> Units:
        return family.checks.regularised(
            self._with_true_zeros(family, units), self._centres(units), self.scale
        )

    def _with_true_zeros(self, family: Family, units: Units) -> Units:
        return family.checks.with_exact_zeros(units, self._centres(units), self.spread)

    def _centres(self, units: Units) -> Array | float:
        return self.centre + units.offset


def learn_screen(
    family: Family, units: Units, terms: tuple[Term, ...], far_groups: bool = False
) -> Screen:
    """Learn from rows that are neither exact nor vague."""
    link, variance = family.working(units)
    if np.isnan(link).any():
        raise DataError(f"Every {family.parameter} is zero, so there is nothing to shrink toward.")
    some = slice(None, None, 1 + len(link) // 2000)
    _require_workable_sizes(family, link[some], variance[some], units.x[some], terms)
    link = link - units.offset
    precise, median = _quantile(variance, 0.25), _median(variance)
    centre, spread = _robust_prior(link, variance, median, precise)
    scale = float(np.sqrt(spread + (precise if family.link.signed else min(precise, 1))))
    scale = min(scale, family.checks.largest_scale(units))
    remoteness = _remoteness(family, units, centre, spread)
    x_centre, x_limit = np.zeros(units.x.shape[1]), np.full(units.x.shape[1], np.inf)
    for column in (c for term in terms for c in term.measured):
        x_centre[column] = _median(units.x[:, column])
        distance = np.abs(units.x[:, column] - x_centre[column])
        if np.count_nonzero(distance) >= 5:
            x_limit[column] = _limit(distance[distance > 0], tuning.COVARIATE_GAP)
    # Where the spread seems to be nil, precision alone makes a row remote, however usual its value.
    near = np.abs(link - centre) < tuning.USUAL_SCALES * scale
    for term in (term for term in terms if far_groups and term.is_plain_groups):
        codes = np.unique(units.x[:, term.columns[0]], return_inverse=True)[1]
        medians = level_medians(codes, link, codes.max() + 1)
        near |= np.abs(link - medians[codes]) < tuning.USUAL_SCALES * scale
    usual = remoteness[near].max(initial=0)
    limit = max(_limit(remoteness, tuning.RESPONSE_GAP, least=3), 2 * float(usual))
    return Screen(centre, spread, scale, limit, x_centre, x_limit)


def level_medians(codes: Array, values: Array, size: int) -> Array:
    """NaN for a level of fewer than three rows, whose median one outlier could move."""
    counts = np.bincount(codes, minlength=size)
    middle = counts.cumsum() - counts + np.array([counts - 1, counts]) // 2
    medians = values[np.lexsort([values, codes])].take(middle, mode="clip").mean(axis=0)
    return np.where(counts < 3, np.nan, medians)


def _require_workable_sizes(
    family: Family, link: Array, variance: Array, x: Array, terms: tuple[Term, ...]
) -> None:
    typical = family.link.inverse(_median(link))
    if family.link.signed:
        typical = max(_median(np.abs(link)), np.sqrt(_median(variance)))
    sizes = {f"The {family.parameter}": typical}
    for term in terms:
        for column, label in zip(term.measured, term.column_labels, strict=False):
            values = np.abs(x[:, column])
            sizes[label] = _median(values[values > 0]) if values.any() else 1
    for name, size in sizes.items():
        if not 10.0**-_LARGEST_POWER < size < 10.0**_LARGEST_POWER:
            raise DataError(
                f"{name} is typically about {size:.0e}, which is too far from 1 to compute with. "
                "Rescale it, as by a change of units."
            )


def _robust_prior(
    link: Array, variance: Array, median: float, precise: float
) -> tuple[float, float]:
    """A centre and a variance that make the median standardised residual a normal one's."""
    order = np.argsort(link)
    link, variance = link[order], variance[order]
    weight = 1 / (variance + median)
    centre = spread = 0.0
    for _ in range(2):
        below = np.cumsum(weight) / weight.sum()
        centre = float(link[np.searchsorted(below, [0.5 - 1e-9, 0.5 + 1e-9])].mean())
        spread = max(_median((link - centre) ** 2 / _NORMAL_MEDIAN_SQUARE - variance), 0)
        weight = 1 / (variance + max(spread, precise))
    return centre, spread


def _quantile(values: Array, share: float) -> float:
    """NumPy's partitions the values at several places, which takes five times as long as at one."""
    place, beyond = divmod(share * (len(values) - 1), 1)
    rest = np.partition(values, int(place))[int(place) :]
    return float((1 - beyond) * rest[0] + beyond * rest[1:].min() if beyond else rest[0])


def _median(values: Array) -> float:
    return _quantile(values, 0.5)


def _remoteness(family: Family, units: Units, centre: float, spread: float) -> Array:
    with np.errstate(all="ignore"):  # exact and vague rows, which are routed elsewhere
        remoteness = family.checks.remoteness(units, centre + units.offset, spread)
    return np.where(np.isnan(units.y), 0, remoteness)


def _limit(distances: Array, gap: float, least: float = 0) -> float:
    """`gap` times the largest distance that is not one of a few beyond such a gap."""
    start = max(len(distances) - 2 - len(distances) // 100, 0)
    top = np.sort(np.partition(distances, start)[start:]).clip(least)
    jumps = np.flatnonzero(top[1:] > gap * top[:-1]) if len(distances) >= 5 else np.array([])
    return float(gap * (top[jumps[0]] if len(jumps) else top[-1]))
