"""The many small rows of a total, as a few summands.

Their sum is taken as normal on the link scale, which is right where they are many, and where they
move together. But a long-tailed prior may owe most of its variance to values that no row in the
sum is likely to take. A sample of the rows shows whether that is so. If it is, each sampled row's
tails become a summand of rare jumps, and the normal summand keeps the rest of the variance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.links import Link
from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution
from cfmodel._distributions.copula import capped, interpolate, normal_masses
from cfmodel._distributions.sums import FINITE, SUMMAND_SCORES, Summands

_STEP = 0.25
_SCORES = np.arange(-7, 7 + _STEP, _STEP)
_JUMPS_FROM = 0.625  # a term's normal score, between two of `SUMMAND_SCORES`
_RARE = 0.05  # the chance that any unit of the sum goes so far
_RARE_SHARE = 0.05  # of the total's variance: if rare values hold more, they are taken apart


class Remainders(NamedTuple):
    """Sums over the units of one total and one sign of weight."""

    total: Array  # the number of the total
    rows: Array  # these five are as in `SummedMoments`
    weight: Array
    null: Array
    mean: Array
    own: Array
    shared: Array  # the variance of the rows' summed shared error
    whole: Array  # the variance of the total


class TailSample(NamedTuple):
    remainder: Array  # the number of the one that each belongs to
    weight: Array
    null: Array
    marginals: Distribution
    mean: Array
    variance: Array


def remainder_summands(link: Link, rest: Remainders, sample: TailSample | None) -> list[Summands]:
    jumps: list[Summands] = []
    if sample is not None:
        rest, jumps = _without_jumps(link, rest, sample)
    # What the kept units leave may be no more than rounding error.
    variance = np.maximum(rest.own + rest.shared, 1e-24 * rest.whole)
    weight = np.where(rest.weight == 0, 1e-100, rest.weight)
    values = _normal_on_link(link, rest.mean / weight, variance / weight**2)
    values = np.sort((values - (rest.null / weight)[:, None]) * weight[:, None], axis=1)
    shared = np.minimum(rest.shared, variance)
    return [Summands(rest.total, values, variance, shared, np.zeros((len(values), 2))), *jumps]


def _without_jumps(
    link: Link, rest: Remainders, sample: TailSample
) -> tuple[Remainders, list[Summands]]:
    at, weight = sample.remainder, sample.weight

    def add(values: Array) -> Array:
        return np.bincount(at, values, len(rest.total))

    def ratio(top: Array, bottom: Array) -> Array:
        return np.divide(top, bottom, out=np.ones(len(top)), where=bottom != 0)

    values = sample.marginals.quantiles(special.ndtr(_SCORES), precise=False)
    values = np.sort(capped(values, sample.variance, FINITE).T)
    centre = values[:, len(_SCORES) // 2]
    gaps, squares = values - centre[:, None], add(weight**2 * sample.variance)
    # How many rows each sampled one stands for.
    each = np.maximum(ratio(rest.rows, add(sample.variance > 0))[at], 1)

    def within(tail: Array) -> tuple[Array, Array]:
        """Each row's mean and each remainder's share of variance, if tails were the centre."""
        inside = np.clip((-special.ndtri(tail)[:, None] - np.abs(_SCORES)) / _STEP + 0.5, 0, 1)
        masses = normal_masses(_SCORES) * inside
        shift = (masses * gaps).sum(axis=1)
        variance = (masses * gaps**2).sum(axis=1) - shift**2
        return centre + shift, ratio(add(weight**2 * variance), squares)

    # The share exceeds 1 where the moments themselves are cut short, as a variance's are.
    heavy = np.abs(1 - within(_RARE / rest.rows[at])[1]) * rest.own > _RARE_SHARE * rest.whole
    # Where all may be null, a narrow normal term would be sure of a sign that it cannot know.
    nulls = sample.marginals.atom(sample.null)
    heavy &= add(each * np.log(np.maximum(nulls, 1e-300))) < np.log(1e-4)
    if not heavy.any():
        return rest, []
    bulk, kept = within(special.ndtr(-_JUMPS_FROM) / each)
    kept = np.clip(kept, 0, 0.99)
    if link.signed:  # the sampled rows are scaled to match the remainder
        scale = np.sqrt(ratio(rest.own, add(each * weight**2 * sample.variance)))
        mean = rest.mean - scale * add(each * weight * (sample.mean - bulk))
    else:
        scale = ratio(rest.mean, add(each * weight * sample.mean))
        mean = scale * add(each * weight * bulk)
    far = np.sign(SUMMAND_SCORES) * -special.ndtri(
        special.ndtr(-np.abs(SUMMAND_SCORES)) / each[:, None]
    )
    jumps = interpolate(gaps, _SCORES, far) * (np.abs(SUMMAND_SCORES) > _JUMPS_FROM)
    jumps = np.sort(jumps * (scale[at] * weight)[:, None])
    variance = ((1 - kept) * rest.own)[at] * ratio(weight**2 * sample.variance, squares[at])
    terms = Summands(rest.total[at], jumps, variance, np.zeros(len(at)), np.zeros((len(at), 2)))
    rest = rest._replace(
        mean=np.where(heavy, mean, rest.mean), own=np.where(heavy, kept, 1) * rest.own
    )
    return rest, [terms.take(heavy[at] & (variance > 0))]


def _normal_on_link(link: Link, mean: Array, variance: Array) -> Array:
    """The quantiles at `SUMMAND_SCORES` of a θ with these moments, whose link is normal."""
    if link.signed:
        return mean[:, None] + np.sqrt(variance)[:, None] * SUMMAND_SCORES
    mean = np.clip(mean, 1e-150, link.highest - 1e-15)
    centre = link.forward(mean)
    sd = np.sqrt(np.log1p(variance / link.slope(centre) ** 2))
    centre -= sd**2 / 2 * (1 - 2 * mean / link.highest)
    if np.isfinite(link.highest):  # the start is exact only for the log
        masses = normal_masses(SUMMAND_SCORES)
        for _ in range(40):
            values = link.inverse(centre[:, None] + sd[:, None] * SUMMAND_SCORES)
            found = np.clip(values @ masses, 1e-300, link.highest - 1e-15)
            spread = np.square(values - found[:, None]) @ masses
            centre += link.forward(mean) - link.forward(found)
            sd *= np.clip(variance / np.maximum(spread, 1e-300), 0.5, 2) ** 0.25
    return link.inverse(centre[:, None] + sd[:, None] * SUMMAND_SCORES)
