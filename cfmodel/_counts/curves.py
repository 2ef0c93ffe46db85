"""From a likelihood curve's values at a few points to a mixture of normals.

Everything is in standard units: the distance from the gene's estimate, over its standard error.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from cfmodel._base.units import Array
from cfmodel._numerics.special import normalise


def _mirrored(half: list[float], sign: float = 1.0) -> Array:
    return np.r_[sign * np.array(half[:0:-1]), half]


KNOTS = _mirrored([0, 1, 2.1, 3.6, 6.3, 12, 25], -1)
# Overlapping bumps whose sum is flat to about ±16, and then falls away. They cut a curve into the
# pieces from which EM starts. Their shapes minimise the final error over normal, t, logistic and
# flat curves, which is about 0.2% of the peak for the last two and 1% for a t.
_CENTRES = _mirrored([0, 2.0626, 4.4141, 8.1023, 14.6187], -1)
_SDS = _mirrored([1.4255, 1.4668, 1.8673, 2.5711, 3.5941])
_HEIGHTS = _mirrored([0.561, 0.4802, 0.5845, 0.7292, 0.9932])
COMPONENTS = len(_CENTRES) + 1  # the last is for `with_value_at`
_EM_STEPS = 5
_LEAST_VARIANCE = 0.15  # the grid cannot resolve a narrower piece
_DEEPEST = -300.0  # of the log likelihood below its peak; products of two such do not underflow


@cache
def _grid() -> tuple[Array, Array, Array, Array]:
    """Interpolation to the grid; its cells' widths; 1, z and z² there; and the bumps' shares."""
    steps = np.linspace(-1, 1, 41) * np.arcsinh(KNOTS[-1] / 3)
    z = 3 * np.sinh(steps)
    bumps = _HEIGHTS[:, None] * np.exp(-0.5 * np.square((z - _CENTRES[:, None]) / _SDS[:, None]))
    widths = 3 * np.cosh(steps) * (steps[1] - steps[0]) * bumps.sum(axis=0)
    spline = CubicSpline(KNOTS, np.eye(len(KNOTS)))(z)
    return spline, widths[:, None], z ** np.arange(3)[:, None], bumps / bumps.sum(axis=0)


def as_normals(log_values: Array) -> tuple[Array, Array, Array]:
    """Log weights, means and variances, (components, genes), from values at `KNOTS`."""
    spline, widths, powers, shares = _grid()
    # A spline through a plunge would ring, and could then rise above the peak.
    ceiling = _ceiling(log_values, powers[1])
    curve = np.minimum(spline @ log_values, ceiling)
    top = curve.max(axis=0)
    mass = np.exp(np.maximum(curve - top, _DEEPEST)) * widths
    weight, mean, variance = _moments((shares[:, None] * powers) @ mass)
    for _ in range(_EM_STEPS):
        slope = mean / variance
        height = np.log(weight) - 0.5 * (np.log(variance) + slope * mean)
        pieces = powers.T @ np.stack([height, slope, -0.5 / variance], axis=1)
        np.exp(np.maximum(pieces, _DEEPEST - 40, out=pieces), out=pieces)
        pieces *= mass / pieces.sum(axis=0)
        weight, mean, variance = _moments(powers @ pieces)
    return np.log(weight) + top, mean, variance


def log_value_at(z: Array, log_weights: Array, means: Array, variances: Array) -> Array:
    exponents = np.square(z - means) / variances + np.log(2 * np.pi * variances)
    return normalise(log_weights - 0.5 * exponents)[1]


def with_value_at(z: Array, log_value: Array, *mixture: Array) -> tuple[Array, ...]:
    """The mixture with one wide component more, which raises it to a value that is far out."""
    shortfall = -np.expm1(np.minimum(log_value_at(z, *mixture) - log_value, -1e-300))
    variance = np.maximum(z * z / 4, 1)
    log_weight = log_value + np.log(shortfall) - log_value_at(z, 0 * z[None], 0 * z, variance)
    added = log_weight, 0 * z, variance
    return tuple(np.vstack(pair) for pair in zip(mixture, added, strict=True))


def _ceiling(log_values: Array, z: Array) -> Array:
    """Far from the estimate a curve does not peak between two knots."""
    after = np.clip(np.searchsorted(KNOTS, z), 1, len(KNOTS) - 1)
    ends = np.maximum(log_values[after - 1], log_values[after])
    return ends + np.where(np.abs(z) > KNOTS[-3], 0.02, 1.0)[:, None]


def _moments(sums: Array) -> tuple[Array, Array, Array]:
    weight = sums[:, 0] + 1e-300
    mean = sums[:, 1] / weight
    return weight, mean, np.maximum(sums[:, 2] / weight - mean * mean, _LEAST_VARIANCE)
