"""A sample variance: y ~ σ² χ²(df) / df.

The conjugate scale is the precision 1/σ².
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from cfmodel._base.links import LOG
from cfmodel._base.units import Array, Problem, Units
from cfmodel._distributions.base import Distribution, Reciprocal
from cfmodel._distributions.mixture import GammaMixture
from cfmodel._families.base import (
    LEAST_SPREAD,
    POINT_SPREAD,
    Derivatives,
    Family,
    LogTails,
    Moments,
    MomentsAt,
    Reparametrised,
    RowChecks,
    Update,
)
from cfmodel._numerics.log_gamma import GammaEvidence
from cfmodel._numerics.special import beta_tails, floored_log

_ROUNDED = 1e-20  # of a typical variance: a smaller one is a zero that rounding has blurred


class GammaChecks(RowChecks):
    def problems(self, units: Units) -> list[Problem]:
        cure = "Correct these rows, or set them to np.nan."
        return [
            Problem(units.y < 0, "response", "is negative", f"Give variances, not logs. {cure}"),
            Problem(units.noise < 0, "noise", "is negative", cure),
        ]

    def is_exact(self, units: Units) -> Array:
        return units.noise == np.inf

    def is_vague(self, units: Units) -> Array:
        # The model gives an exact zero no probability: it shows ties, not a tiny variance.
        return (units.noise == 0) | ((units.y == 0) & (units.noise < np.inf))

    def with_exact_zeros(self, units: Units, centre: Array | float, spread: float) -> Units:
        blurred = units.y < _ROUNDED * np.exp(centre)
        return replace(units, y=np.where(blurred, 0, units.y)) if blurred.any() else units

    def regularised(self, units: Units, centre: Array | float, scale: float) -> Units:
        vague = self.is_vague(units)
        y = np.where(vague, np.exp(centre), units.y)
        return replace(units, y=y, noise=np.where(vague, 1e-30, units.noise))

    def nearly_exact(self, units: Units, scale: float) -> Units:
        return replace(units, noise=np.full(len(units), 1e8))

    def remoteness(self, units: Units, centre: Array | float, spread: float) -> Array:
        return np.abs(units.y * np.exp(-centre) - 1) / np.sqrt(2 / units.noise + spread)


class Gamma(Family):
    name = "gamma"
    parameter = "variance"
    noise_name = "degrees of freedom"
    loss_name = "relative squared error of the precision"
    link = LOG
    checks = GammaChecks()
    mixture = GammaMixture
    order = -1

    def sampling_variance(self, value: Array | float, noise: Array) -> Array:
        return 2 * value**2 / noise

    def link_bias(self, location: Array, variance: Array | float) -> Array | float:
        return -variance / 2

    def working(self, units: Units) -> tuple[Array, Array]:
        half = units.noise / 2
        return np.log(units.y * half) - special.digamma(half), _trigamma(half)

    def _evidence(
        self, units: Units, location: Array, spread: Array, with_slope: bool
    ) -> GammaEvidence:
        half = units.noise / 2
        return GammaEvidence(
            half, half * units.y * np.exp(-location), 1 / (spread + POINT_SPREAD), with_slope
        )

    def derivatives(self, units: Units, location: Array, spread: Array) -> Derivatives:
        gamma = self._evidence(units, location, spread, with_slope=True)
        information = gamma.shape * gamma.count / (gamma.total + 1)
        slopes = -gamma.log_mean_slope(), gamma.log_spread_slope()
        return Derivatives(gamma.loglik(), *slopes, information, spread * information)

    def update(self, units: Units, location: Array, spread: Array) -> Update:
        gamma = self._evidence(units, location, spread, with_slope=False)
        mean = np.exp(-location) * gamma.ratio
        sensitivity = -mean * gamma.prior_share
        return Update(gamma.loglik(), mean, mean**2 / gamma.total, sensitivity)

    def long_tailed(self, location: Array, spread: Array, extra_shape: float) -> Reparametrised:
        """The precision's gamma with the same rate, and the shape √(shape² + extra_shape²)."""
        extra = np.square(extra_shape * spread)
        kept = 1 / (1 + extra)
        new_location, new_spread = location - np.log1p(extra) / 2, spread * np.sqrt(kept)
        return new_location, new_spread, lambda: (1.0, -extra * kept, 0.0, kept)

    def prior_moments(self, location: Array, spread: Array) -> Moments:
        mean = np.exp(-location)
        return Moments(mean, mean**2 * np.maximum(spread, LEAST_SPREAD))

    def log_tails(self, units: Units, location: Array, spread: Array) -> LogTails:
        spread, half = np.maximum(spread, LEAST_SPREAD), units.noise / 2
        odds = half * np.maximum(units.y, 0) * np.exp(-location) * spread
        below, above = beta_tails(half, 1 / spread, odds)
        return floored_log(below), floored_log(above)

    def flat(self, units: Units) -> Any:
        return GammaMixture.single(1 / units.y, 2 / (units.noise * units.y**2))

    def conjugate(self, value: Array) -> Array:
        return 1 / value

    def report(self, distribution: Distribution, null: Array | None = None) -> Distribution:
        return Reciprocal(distribution, null)

    def loss(self, units: Units, moments: MomentsAt) -> tuple[Array, Array]:
        """Stein's estimate of (df / 2) · y² · (estimated precision - precision)²."""
        y, half = units.y, units.noise / 2
        mean, variance = moments(units)
        stein = half * (y * mean - 1) ** 2 + 2 * half * y**2 * variance - 2 * y * mean + 1
        return stein, np.ones(len(y))


def _trigamma(x: Array) -> Array:
    """Two steps of the recurrence, then the asymptotic series: good to 1e-4, and quick."""
    r = 1 / (x + 2)
    return 1 / x**2 + 1 / (x + 1) ** 2 + r * (1 + r * (1 / 2 + r * (1 / 6 - r * r / 30)))


FAMILY = Gamma()
