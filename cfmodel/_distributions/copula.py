"""Dependent draws whose margins are exact: a Gaussian copula.

Unit i is its own quantile at a normal score Zᵢ = ρᵢ Sᵢ + √(1 - ρᵢ²) εᵢ, where the standard normals
S are shared. A skewed or spiky unit follows its score only loosely, so ρᵢ is solved for: S must
explain the share of the unit's variance that the model says is shared.

The error in the prior's spread also widens or narrows every posterior at once. So in draws, εᵢ is
multiplied by exp(λᵢ · z - |λᵢ|²), where z are shared factors too. Zᵢ is then not quite normal, and
the unit takes its quantile at Zᵢ's own CDF.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution

# Normal scores. Evenly spaced ones integrate a smooth curve closely: these give ρ within 1%.
NODES = np.linspace(-3.75, 3.75, 7)
_MOMENT_NODES = np.arange(-4.5, 5)
FARTHEST = 30.0  # in stated sds. A variance's tail can be so long that it has no moments.
_FEW_POINTS, _MANY_POINTS = map(np.polynomial.hermite_e.hermegauss, (3, 25))
_LEAST_DETERMINANT = 0.2  # a tenth of a normal's


def normal_masses(scores: Array) -> Array:
    heights = np.exp(-0.5 * scores**2)
    return heights / heights.sum()


def capped(values: Array, variance: Array, reach: float = FARTHEST) -> Array:
    """Quantiles, of shape (scores, n), with none further than `reach` sds from the middle one."""
    middle, limit = values[len(values) // 2], reach * np.sqrt(variance)
    return np.clip(values, middle - limit, middle + limit)


def integrated_moments(distribution: Distribution) -> tuple[Array, Array]:
    """The mean and variance of the `capped` quantiles."""
    values = capped(node_quantiles(distribution, _MOMENT_NODES), distribution.variance)
    mean = normal_masses(_MOMENT_NODES) @ values
    return mean, normal_masses(_MOMENT_NODES) @ np.square(values - mean)


def correlations(scores: Array, values: Array, variance: Array, share: Array) -> Array:
    """The ρ at which S explains `share` of the variance, from quantiles at even `scores`.

    By Mehler's formula S explains Σ aₖ² ρ²ᵏ, where aₖ are the quantile function's Hermite
    coefficients. All beyond the second are counted with the third.
    """
    masses, values = normal_masses(scores), capped(values, variance)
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


def node_quantiles(distribution: Distribution, scores: Array = NODES) -> Array:
    return distribution.quantiles(special.ndtr(scores), precise=False)


def widening(values: Array, of_mean: Array, of_log_variance: Array) -> tuple[Array, Array]:
    """The λ that gives a variance its slopes in z, and the slopes of the mean that come with it.

    `values` are increasing `node_quantiles`. The slopes have shape (n, factors), with the mean's in
    sds. To first order, shifting a score by a and widening it by λ changes E g(θ) by
    a E[g Z] + λ E[g (Z² - 1)]. Taking g = θ and g = (θ - mean)² gives two equations for a and λ.
    """
    masses = normal_masses(NODES)
    standard = values - masses @ values
    standard /= np.maximum(np.sqrt(masses @ np.square(standard)), 1e-150)
    hermite = masses * np.array([NODES, NODES**2 - masses @ NODES**2])
    mean_by_shift, mean_by_width = (hermite @ standard)[..., None]
    variance_by_shift, variance_by_width = (hermite @ np.square(standard))[..., None]
    determinant = mean_by_shift * variance_by_width - mean_by_width * variance_by_shift
    # It nears zero for a posterior on two points, which has no width apart from its mean.
    inverse = determinant / np.maximum(np.abs(determinant), _LEAST_DETERMINANT) ** 2
    slopes = (mean_by_shift * of_log_variance - variance_by_shift * of_mean) * inverse
    return slopes, mean_by_width * slopes


def widened_cdf(scores: Array, correlation: Array, size: Array, overlap: Array) -> Array:
    """Of Z, from each unit's ρ, its |λ|, and the covariance of ρS with u = λ · z / |λ|.

    Z is normal given the standard normal u, which Gauss-Hermite quadrature integrates out.
    """
    levels, slight = np.zeros(scores.shape), np.maximum(size, np.abs(overlap)) < 0.1
    for units, (points, weights) in ((slight, _FEW_POINTS), (~slight, _MANY_POINTS)):
        if not units.any():
            continue
        points, some, width, along = points[:, None], scores[:, units], size[units], overlap[units]
        own = (1 - correlation[units] ** 2) * np.exp(2 * width * (points - width))
        sds = np.sqrt(np.maximum(correlation[units] ** 2 - along**2 + own, 1e-300))
        parts = zip(weights / weights.sum(), along * points, sds, strict=True)
        levels[:, units] = sum(each * special.ndtr((some - mean) / sd) for each, mean, sd in parts)
    return levels


def interpolate(values: Array, grid: Array, scores: Array) -> Array:
    """Each row of `values`, given on an even `grid`, at its own scores; straight on at the ends."""
    place = (scores - grid[0]) * ((len(grid) - 1) / (grid[-1] - grid[0]))
    left = np.clip(place, 0, values.shape[1] - 2).astype(np.intp)
    fraction = place - left
    left += values.shape[1] * np.arange(len(values))[:, None]
    low = values.take(left)
    return low + fraction * (values.take(left + 1) - low)
