"""log Γ and ψ together, in parts whose differences keep their digits for arguments of any size.

Counts need several of each for every component of every row, and SciPy's take 6 to 9 ns apiece.
Four steps of the recurrence bring any x > 0 within reach of one short polynomial, with no branch:

    log Γ(x) = z log z - z + remainder - log(product) + log √(2π),    ψ(x) = log z + slope

where z = x + `SHIFT` and product = x (x + 1) (x + 2) (x + 3).
"""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array
from cfmodel._numerics.special import horner

SHIFT = 3.5
_LARGEST = 1e60  # keeps the product finite; its part in a difference has vanished long before
# Chebyshev fits in 1 / z², for z ≥ 3.5, that give each function within 4e-13: z times the
# remainder, and z² (ψ(z + ½) - log z).
_REMAINDER = (
    -0.04166666666627988,
    0.0024305552130003297,
    -0.0007687991998763589,
    0.0005878557187612757,
    -0.0007697294170211645,
    0.0009921169204537112,
)
_SLOPE = (
    0.04166666666218397,
    -0.0072916626942181794,
    0.0038436643726555194,
    -0.0041021336630740965,
    0.006726789416329568,
    -0.009827495973079553,
)


class Rising:
    """The parts of Γ(shape + count) / Γ(shape), each as a ratio or a difference.

    Its log is `(z + count) * growth + count * (log z - 1) + remainder - log(product)`, and
    ψ(shape + count) - ψ(shape) is `growth + slope`.
    """

    def __init__(self, shape: Array, count: Array, with_slope: bool) -> None:
        self.z, remainder, product, slope = _parts(shape, with_slope)
        self.total = shape + count
        self.later_z, self.remainder, self.product, self.slope = _parts(self.total, with_slope)
        self.remainder -= remainder
        self.product /= product
        self.slope -= slope
        self.growth = np.log1p(count / self.z)


def _parts(x: Array, with_slope: bool) -> tuple[Array, Array, Array, Array | float]:
    # In place where it can be: that takes half the time, as less of the cache is used.
    z = x + SHIFT
    square = 1 / z
    square *= square
    remainder = horner(_REMAINDER, square)
    remainder /= z
    x = np.clip(x, 0.0, _LARGEST)
    outer = x + 3
    outer *= x
    product = outer + 2
    product *= outer
    if not with_slope:
        return z, remainder, product, 0.0
    slope = horner(_SLOPE, square)
    slope *= square
    # The product's derivative is (4x + 6) (outer + 1).
    x *= 4
    x += 6
    outer += 1
    x *= outer
    x /= product
    slope -= x
    return z, remainder, product, slope


class GammaEvidence:
    """A gamma prior on θ under a likelihood θ^count · exp(-exposure · θ), accurate up to 1e12.

    `expected` is its mean times the exposure. Only `log_spread_slope` needs `with_slope`.
    """

    def __init__(
        self, count: Array, expected: Array, shape: Array, with_slope: bool = True
    ) -> None:
        self.count, self.expected, self.shape = count, expected, shape
        self._rising = rising = Rising(shape, count, with_slope)
        self.total = rising.total
        rate = shape + expected
        self.prior_share = shape / rate
        self.ratio = self.total / rate  # posterior mean over prior mean
        self.excess = (count - expected) / rate
        self._data_share = np.divide(expected, rate, out=rate)
        # log(ratio), with the digits that a ratio near 1 has lost and `excess` still has.
        lost = 1 - self.ratio
        lost += self.excess
        lost /= self.ratio + 1
        lost *= 2
        lost += np.log(self.ratio)
        lost -= np.log1p(SHIFT * count / rising.later_z / shape)
        self._log_ratio = lost  # as it would be with `Rising`'s shifted shapes

    def loglik(self) -> Array:
        """The log marginal likelihood, less its greatest value under any prior."""
        rising = self._rising
        out = self._data_share * rising.later_z
        out /= np.where(self.count > 0, self.count, 1)
        np.log(out, out=out)
        out *= self.count
        out += self.shape * self._log_ratio
        out += SHIFT * rising.growth
        out += rising.remainder
        out -= np.log(rising.product)
        return out

    def log_mean_slope(self) -> Array:
        return self.shape * self.excess

    def log_spread_slope(self) -> Array:
        """The derivative in log(1 / shape)."""
        out = self.excess - self._log_ratio
        out -= self._rising.slope
        out *= self.shape
        return out
