"""The classical limits of a count's rate, as a distribution."""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution, Patchwork, Point


class ExactLimits(Distribution):
    """A raw estimate with the lower half of one distribution and the upper half of another."""

    def __init__(self, mean: Array, variance: Array, lower: Distribution, upper: Distribution):
        self.mean, self.variance, self.lower, self.upper = mean, variance, lower, upper

    def cdf(self, at: Array) -> Array:
        return np.maximum(np.minimum(self.lower.cdf(at), 0.5), self.upper.cdf(at))

    def sf(self, at: Array) -> Array:
        return np.minimum(np.maximum(self.lower.sf(at), 0.5), self.upper.sf(at))

    def atom(self, at: Array) -> Array:
        return np.minimum(np.maximum(self.lower.atom(at), self.upper.atom(at)), 0.5)

    def quantile(self, level: Array) -> Array:
        limit = np.where(level < 0.5, self.lower.quantile(level), self.upper.quantile(level))
        return np.where(level == 0.5, self.mean, limit)


def or_end(rows: Array, end: float, others: Distribution) -> Distribution:
    """A point at `end` for these rows, whose counts set no limit, and `others` for the rest."""
    return Patchwork([(rows, Point(np.full(rows.sum(), end))), (~rows, others)])
