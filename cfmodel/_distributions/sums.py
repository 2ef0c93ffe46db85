"""The distribution of a sum of a few dependent terms, by quasi-random integration.

Each term is its quantile at a normal score. The scores share one factor, whose strength gives the
sum its known variance. The scenarios are spread evenly along the sum's best linear predictor, so
the result is exact for normal terms, and reaches far into the tails.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution
from cfmodel._distributions.copula import capped, correlations, interpolate

SUMMAND_SCORES = np.linspace(-5.5, 5.5, 45)
SUM_SCORES = np.linspace(-5.5, 5.5, 111)
_MOST_SUMMANDS = 96
FINITE = 1e30  # in sds: a quantile beyond this is cut back, so that sums of them are numbers
_SCENARIOS = 2048
_STRETCH = 1.7  # of the first score's density, which puts more scenarios in the tails
_BATCH_NUMBERS = 2**16


class Summands(NamedTuple):
    """Each has its weight applied, and is measured from its point mass if it has one."""

    total: Array  # the number of its sum
    values: Array  # (terms, SUMMAND_SCORES): its quantiles
    variance: Array
    shared: Array  # the part of that variance which other terms may share
    atom: Array  # (terms, 2): the scores between which it is exactly zero

    def take(self, rows: Array) -> Summands:
        return Summands(*(field[rows] for field in self))


def shapes_of_sums(terms: Summands, variances: Array) -> Array:
    """For each sum, its mass at zero and then the rest's quantiles at `SUM_SCORES`."""
    middle = terms.values[:, len(SUMMAND_SCORES) // 2]
    terms = terms.take(np.lexsort((middle, -terms.variance, terms.total)))
    terms = terms._replace(values=capped(terms.values.T, terms.variance, FINITE).T)
    counts = np.bincount(terms.total, minlength=len(variances))
    starts = np.cumsum(counts) - counts
    places = np.arange(len(middle)) - starts[terms.total]
    loadings, narrowing = _factor_loadings(terms, places, variances)
    out = np.empty((len(variances), 1 + len(SUM_SCORES)))
    for count in np.unique(counts):
        alike, step = np.flatnonzero(counts == count), _BATCH_NUMBERS // (count * _SCENARIOS) + 1
        for first in range(0, len(alike), step):
            sums = alike[first : first + step]
            rows = starts[sums, None] + np.arange(count)
            out[sums] = [*map(_tabulate, _simulate(terms.take(rows), loadings[rows]))]
    median = out[:, 1 + len(SUM_SCORES) // 2, None]
    out[:, 1:] += (narrowing[:, None] - 1) * (out[:, 1:] - median)
    return out


def _factor_loadings(terms: Summands, place: Array, variances: Array) -> tuple[Array, Array]:
    """Each score's correlation with its sum's factor. `place` is a term's order in its sum.

    Where one factor cannot cancel as much as the terms do, the sum must also be narrowed.
    """

    def add(values: Array) -> Array:
        return np.bincount(terms.total, values, len(variances))

    covariance = variances - add(terms.variance)
    # Terms that cancel in part, as in a difference within one group, take turns in their sign.
    sign = np.where((covariance[terms.total] < 0) & (place % 2 == 1), -1, 1)
    fullest = np.square(add(sign * np.sqrt(terms.shared))) - add(terms.shared)
    strength = np.divide(covariance, fullest, out=np.zeros(len(fullest)), where=fullest != 0)
    strength = np.clip(strength, 0, 1)
    share = strength[terms.total] * terms.shared / terms.variance
    reached = np.maximum(add(terms.variance) + strength * fullest, variances)
    narrowing = np.divide(variances, reached, out=np.ones(len(reached)), where=reached > 0) ** 0.5
    return sign * correlations(SUMMAND_SCORES, terms.values.T, terms.variance, share), narrowing


@cache
def _scenarios() -> tuple[Array, Array]:
    """Their masses, and normal scores of shape (dimensions, scenarios) with no correlation."""
    # Richtmyer's sequence steps by the root of a prime in each dimension. The first is in order.
    primes = [
        n for n in range(2, 6 * _MOST_SUMMANDS) if all(n % d for d in range(2, int(n**0.5) + 1))
    ]
    steps = np.sqrt([0, *primes[: _MOST_SUMMANDS + 1]])
    places = (np.outer(steps, np.arange(_SCENARIOS)) + 0.5) % 1
    scores = special.ndtri((places.argsort().argsort() + 0.5) / _SCENARIOS)
    edges = special.ndtr(_STRETCH * special.ndtri(np.linspace(0, 1, _SCENARIOS + 1)))
    masses, scores[0] = np.diff(edges), special.ndtri(_between(edges))
    centred = scores - (scores @ masses)[:, None]
    scores[1:] = np.linalg.solve(np.linalg.cholesky((centred * masses) @ centred.T), centred)[1:]
    return masses, scores


def _simulate(terms: Summands, loadings: Array) -> Array:
    """The sums in each scenario, from terms of shape (sums, count)."""
    (sums, count), normals = loadings.shape, _scenarios()[1]
    lead, factor, own = normals[0], normals[1], normals[2:]
    rest = np.sqrt(1 - loadings**2)
    scores = loadings[..., None] * factor + rest[..., None] * own[:count]
    # Move the scores along their regression on the linear predictor, until that equals `lead`.
    slopes = np.diff(capped(terms.values.T, terms.variance.T).T) @ np.exp(
        -0.5 * _between(SUMMAND_SCORES) ** 2
    )
    covariances = loadings * (loadings * slopes).sum(axis=1, keepdims=True) + rest**2 * slopes
    sd = np.sqrt(np.maximum((covariances * slopes).sum(axis=1, keepdims=True), 1e-300))
    miss = lead - np.einsum("sk,skn->sn", slopes / sd, scores)
    scores += (covariances / sd)[..., None] * miss[:, None]
    within = np.clip(scores, *SUMMAND_SCORES[[0, -1]]).reshape(sums * count, -1)
    values = interpolate(terms.values.reshape(sums * count, -1), SUMMAND_SCORES, within)
    values = values.reshape(scores.shape)
    if (terms.atom[..., 0] < terms.atom[..., 1]).any():
        values *= (scores < terms.atom[..., :1]) | (scores >= terms.atom[..., 1:])
    return values.sum(axis=1)


def _tabulate(values: Array) -> Array:
    masses, order = _scenarios()[0], np.argsort(values)
    order = order[values[order] != 0]
    if len(order) == 0:
        return np.r_[1, np.zeros(len(SUM_SCORES))]
    atom, masses = masses[values == 0].sum(), masses[order]
    below = np.cumsum(masses)
    levels = (below - masses / 2) / below[-1]
    return np.append(atom, np.interp(SUM_SCORES, special.ndtri(levels), values[order]))


def _between(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


class Tabulated(Distribution):
    """`origin` plus a shape from `shapes_of_sums`, which is not worked out until it is needed."""

    def __init__(
        self,
        mean: Array,
        variance: Array,
        origin: Array,
        bounds: Array,
        shapes: Callable[[], Array],
    ) -> None:
        self.mean, self.variance, self._origin, self._find = mean, variance, origin, shapes
        self._lowest, self._highest = bounds

    @cached_property
    def _shape(self) -> tuple[Array, Array]:
        table = self._find()
        return table[:, 0], np.ascontiguousarray(table[:, 1:])

    def _score(self, at: Array) -> Array:
        """The normal score of `at`, apart from the point mass."""
        values, rows, gap = self._shape[1], np.arange(len(at)), at - self._origin
        left = np.clip((values <= gap[:, None]).sum(axis=1) - 1, 0, len(SUM_SCORES) - 2)
        low, high = values[rows, left], values[rows, left + 1]
        with np.errstate(over="ignore"):
            fraction = (gap - low) / np.maximum(high - low, 1e-300)
        score = SUM_SCORES[left] + fraction * (SUM_SCORES[1] - SUM_SCORES[0])
        return np.select([at <= self._lowest, at >= self._highest], [-np.inf, np.inf], score)

    def cdf(self, at: Array) -> Array:
        mass = self._shape[0]
        return mass * (at >= self._origin) + (1 - mass) * special.ndtr(self._score(at))

    def sf(self, at: Array) -> Array:
        mass = self._shape[0]
        return mass * (at <= self._origin) + (1 - mass) * special.ndtr(-self._score(at))

    def atom(self, at: Array) -> Array:
        return self._shape[0] * (at == self._origin)

    def quantile(self, level: Array, precise: bool = True) -> Array:
        mass, values = self._shape
        before = (1 - mass) * special.ndtr(self._score(self._origin))
        inner = np.where(level <= before, level, level - mass) / np.maximum(1 - mass, 1e-300)
        scores = special.ndtri(np.clip(inner, 1e-300, 1 - 2e-16))
        gaps = interpolate(values, SUM_SCORES, np.atleast_2d(scores).T).T.reshape(level.shape)
        gaps[(before < level) & (level <= before + mass)] = 0
        return np.clip(self._origin + gaps, self._lowest, self._highest)
