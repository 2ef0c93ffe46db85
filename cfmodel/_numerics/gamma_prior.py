"""A gamma prior on θ under a likelihood θ^count · exp(-exposure · θ).

The prior has the given shape, and `expected` is its mean times the exposure. The forms below stay
accurate for shapes and counts of 1e12, where differences of log-gamma functions do not.
"""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array
from cfmodel._numerics.special import digamma_remainder, log_gamma_remainder


class GammaEvidence:
    def __init__(self, count: Array, expected: Array, shape: Array) -> None:
        self.count, self.expected, self.shape = count, expected, shape
        self.total = shape + count
        self.prior_share = shape / (shape + expected)
        self.ratio = self.total / (shape + expected)  # posterior mean over prior mean
        self.excess = (count - expected) / (shape + expected)
        self._log_ratio = np.log1p(np.maximum(self.excess, -0.5))
        low = self.excess < -0.5
        self._log_ratio[low] = np.log(self.ratio[low])

    def loglik(self) -> Array:
        """The log marginal likelihood, less its greatest value under any prior."""
        fitted = self.ratio * self.expected / np.where(self.count > 0, self.count, 1)
        return (
            self.shape * self._log_ratio
            + self.count * np.log(fitted)
            - 0.5 * np.log(self.total / self.shape)
            + log_gamma_remainder(self.total)
            - log_gamma_remainder(self.shape)
        )

    def log_mean_slope(self) -> Array:
        return self.shape * self.excess

    def log_spread_slope(self) -> Array:
        """The derivative in log(1 / shape)."""
        remainder = digamma_remainder(self.shape) - digamma_remainder(self.total)
        return -self.shape * (self._log_ratio - self.excess + remainder)
