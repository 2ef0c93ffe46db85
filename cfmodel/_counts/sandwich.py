"""How much more a contrast's score varies than the negative binomial says.

Real counts have a longer upper tail than their likeliest dispersion gives them, and one group is
often noisier than another. Both matter most when the groups differ in size. Each gene's squared
scores give two estimates of the excess: one pools the samples, and the sandwich weighs each by its
part in the contrast. The sandwich may rest on very few samples, so it borrows from the other genes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._counts.negative_binomial import GeneCounts
from cfmodel._tuning import counts as tuning


class VarianceRatios(NamedTuple):
    """Of seen to expected variance, for each gene."""

    pooled: Array
    sandwich: Array
    biological: Array  # the share of the expected variance that is not from counting


class Sandwich:
    """For the column `tested`, in a design whose `residual_shares` are one less the leverages."""

    def __init__(self, tested: Array, residual_shares: Array) -> None:
        self._weights = np.array([np.ones(len(tested)), np.square(tested)])
        self._shares = residual_shares[:, None]
        # Satterthwaite's degrees of freedom of the sandwich.
        influence = self._weights[1]
        self._df = (influence @ residual_shares) ** 2 / (influence**2 @ residual_shares + 1e-12)

    def ratios(self, genes: GeneCounts, means: Array, log_dispersion: Array) -> VarianceRatios:
        counting = 1 / (1 + means * np.exp(log_dispersion))
        seen = genes.weights * np.square((genes.counts - means) * counting)
        expected = genes.weights * means * counting * self._shares
        totals = self._weights @ expected + 1e-9
        pooled, sandwich = self._weights @ seen / totals
        return VarianceRatios(pooled, sandwich, (expected * (1 - counting)).sum(axis=0) / totals[0])

    def excess(self, ratios: VarianceRatios, imbalance: float) -> Array:
        """At least 1, so that no gene is made surer than its likelihood."""
        usual = 1 + imbalance * ratios.biological
        own = self._df * ratios.sandwich + tuning.BORROWED_DF * usual * ratios.pooled
        return np.maximum(
            own / (self._df + tuning.BORROWED_DF), usual * np.maximum(ratios.pooled, 1)
        )


def imbalance(ratios: VarianceRatios) -> float:
    """By what share the samples that decide the contrast are noisier than the rest, if they are."""
    gap = ratios.biological @ (ratios.sandwich - ratios.pooled)
    return max(float(gap / (ratios.biological**2 @ ratios.pooled + 1)), 0.0)
