"""Dependent draws whose margins are exact: a Gaussian copula.

Unit i is its own quantile at a normal score Zᵢ = ρᵢ Sᵢ + √(1 - ρᵢ²) εᵢ, where the standard normals
S are shared. A skewed or spiky unit follows its score only loosely, so ρᵢ is solved for: S must
explain the share of the unit's variance that the model says is shared.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution

_NODES = np.arange(-4.5, 5)  # normal scores; evenly spaced ones integrate a smooth curve closely
FARTHEST = 30.0  # in stated sds. A variance's tail can be so long that it has no moments.
_FEW_DRAWS, _LEAST_POOL, _AMPLE_POOL = 16, 256, 1000


def _masses(scores: Array) -> Array:
    heights = np.exp(-0.5 * scores**2)
    return heights / heights.sum()


def capped(values: Array, variance: Array, reach: float = FARTHEST) -> Array:
    """Quantiles, of shape (scores, n), with none further than `reach` sds from the middle one."""
    middle, limit = values[len(values) // 2], reach * np.sqrt(variance)
    return np.clip(values, middle - limit, middle + limit)


def integrated_moments(distribution: Distribution) -> tuple[Array, Array]:
    """The mean and variance of the `capped` quantiles."""
    values = distribution.quantiles(special.ndtr(_NODES), precise=False)
    values = capped(values, distribution.variance)
    mean = _masses(_NODES) @ values
    return mean, _masses(_NODES) @ np.square(values - mean)


def correlations(scores: Array, values: Array, variance: Array, share: Array) -> Array:
    """The ρ at which S explains `share` of the variance, from quantiles at even `scores`.

    By Mehler's formula S explains Σ aₖ² ρ²ᵏ, where aₖ are the quantile function's Hermite
    coefficients. All beyond the second are counted with the third.
    """
    masses, values = _masses(scores), capped(values, variance)
    centred = values - masses @ values
    whole = np.maximum(variance, masses @ np.square(centred))
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second = (
            np.nan_to_num(np.square((masses * each) @ centred) / (masses @ each**2) / whole)
            for each in (scores, scores**2 - masses @ scores**2)
        )
        third = np.maximum(1 - first - second, 0)
        # The curve is convex, so Newton's steps fall to the root from any bound above it.
        square = np.fmin(np.fmin(share / first, np.cbrt(share / third)), 1)
    for _ in range(6):
        explained = square * (first + square * (second + square * third))
        slope = first + square * (2 * second + 3 * square * third)
        square -= (explained - share) / np.maximum(slope, 1e-300)
    return np.sqrt(np.clip(square, 0, 1))


def correlations_for_share(distribution: Distribution, share: Array) -> Array:
    values = distribution.quantiles(special.ndtr(_NODES), precise=False)
    return correlations(_NODES, values, distribution.variance, share)


def pool_size(count: int) -> int:
    """How many columns of scores `at_scores` needs for `count` draws."""
    return count if count <= _FEW_DRAWS else max(count, _LEAST_POOL)


def at_scores(
    distribution: Distribution, scores: Array, count: int, closest: float, rng: np.random.Generator
) -> Array:
    """`count` draws that rise with the normal `scores`. `closest` is the greatest ρ.

    A quantile costs as much as dozens of draws, so a pool of draws is instead put in the order of
    the scores (Iman and Conover, 1982). That order is a uniform shuffle, which keeps them exact.
    It blurs about 3 / pool of the variance, and that must be small beside a unit's own part.
    """
    size = scores.shape[1]
    if size <= _FEW_DRAWS or (size < _AMPLE_POOL and 3 / size > 0.05 * (1 - closest**2)):
        levels = np.clip(special.ndtr(scores.T[:count]), 1e-16, 1 - 2e-16)
        return np.column_stack([distribution.quantile(level) for level in levels])
    pool = np.sort(distribution.sample(size, rng), axis=1)
    draws = np.empty_like(pool)
    np.put_along_axis(draws, np.argsort(scores, axis=1), pool, axis=1)
    return np.ascontiguousarray(draws[:, :count])


def interpolate(values: Array, place: Array) -> Array:
    """Each row of `values` at its own fractional column numbers, straight on beyond the ends."""
    left = np.clip(place, 0, values.shape[1] - 2).astype(np.intp)
    fraction = place - left
    left += values.shape[1] * np.arange(len(values))[:, None]
    low = values.take(left)
    return low + fraction * (values.take(left + 1) - low)
