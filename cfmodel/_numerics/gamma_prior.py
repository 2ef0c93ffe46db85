"""A gamma prior on θ under a likelihood θ^count · exp(-exposure · θ).

The prior has the given shape, and `expected` is its mean times the exposure. The forms below stay
accurate for shapes and counts of 1e12, where differences of log-gamma functions do not.
"""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array
from cfmodel._numerics.log_gamma import SHIFT, Rising


class GammaEvidence:
    """Pass `with_slope=False` if `log_spread_slope` is not wanted."""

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
