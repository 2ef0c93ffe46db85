"""A sample variance: y ~ σ² χ²(df) / df.

The conjugate scale is the precision 1/σ², the canonical parameter is -1/σ², and φ = 2/df. The
score is the carrier-adjusted one of Theorem 2, which equals -E[1/σ² | y] / φ.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Problem, Units
from cfmodel._distributions.base import Distribution, Reciprocal
from cfmodel._distributions.mixture import GammaMixture
from cfmodel._families.base import (
    LEAST_SPREAD,
    Basis,
    Family,
    Moments,
    MomentsAt,
    Slopes,
    Tails,
    Update,
)
from cfmodel._families.links import LOG
from cfmodel._numerics.gamma_prior import GammaEvidence
from cfmodel._numerics.special import beta_tails, floored_log

_ROUNDED = 1e-20  # of a typical variance: a smaller one is a zero that rounding has blurred


class Gamma(Family):
    name = "gamma"
    parameter = "variance"
    noise_name = "degrees of freedom"
    loss_name = "relative squared error of the precision"
    link = LOG
    mixture = GammaMixture

    def problems(self, units: Units) -> list[Problem]:
        cure = "Correct these rows, or set them to NaN."
        return [
            Problem(units.y < 0, "response", "is negative", f"Give variances, not logs. {cure}"),
            Problem(units.noise < 0, "noise", "is negative", cure),
        ]

    def is_exact(self, units: Units) -> Array:
        return units.noise == np.inf

    def unblurred(self, units: Units, centre: float, spread: float) -> Units:
        blurred = units.y < _ROUNDED * np.exp(centre)
        return replace(units, y=np.where(blurred, 0, units.y)) if blurred.any() else units

    def remoteness(self, units: Units, centre: float, spread: float) -> Array:
        return np.abs(units.y * np.exp(-centre) - 1) / np.sqrt(2 / units.noise + spread)

    def is_vague(self, units: Units) -> Array:
        # The model gives an exact zero no probability: it shows ties, not a tiny variance.
        return (units.noise == 0) | ((units.y == 0) & (units.noise < np.inf))

    def regularised(self, units: Units, centre: float, scale: float) -> Units:
        vague = self.is_vague(units)
        y = np.where(vague, np.exp(centre), units.y)
        return replace(units, y=y, noise=np.where(vague, 1e-30, units.noise))

    def nearly_exact(self, units: Units, scale: float) -> Units:
        return replace(units, noise=np.full(len(units), 1e8))

    def sampling_variance(self, value: Array | float, noise: Array) -> Array:
        return 2 * value**2 / noise

    def drift(self, location: Array, variance: Array | float) -> Array | float:
        return -variance / 2

    def working(self, units: Units) -> tuple[Array, Array]:
        half = units.noise / 2
        return np.log(units.y * half) - special.digamma(half), _trigamma(half)

    def _evidence(
        self, units: Units, location: Array, spread: Array, with_slope: bool
    ) -> GammaEvidence:
        half = units.noise / 2
        return GammaEvidence(half, half * units.y * np.exp(-location), 1 / spread, with_slope)

    def slopes(self, units: Units, location: Array, spread: Array) -> Slopes:
        gamma = self._evidence(units, location, spread, with_slope=True)
        information = gamma.shape * gamma.count / (gamma.total + 1)
        slopes = -gamma.log_mean_slope(), gamma.log_spread_slope()
        return Slopes(gamma.loglik(), *slopes, information, spread * information)

    def update(self, units: Units, location: Array, spread: Array) -> Update:
        gamma = self._evidence(units, location, spread, with_slope=False)
        mean = np.exp(-location) * gamma.ratio
        pull = -mean * gamma.prior_share
        return Update(gamma.loglik(), mean, mean**2 / gamma.total, pull)

    def prior_moments(self, location: Array, spread: Array) -> Moments:
        mean = np.exp(-location)
        return Moments(mean, mean**2 * np.maximum(spread, LEAST_SPREAD))

    def log_tails(self, units: Units, location: Array, spread: Array) -> Tails:
        spread, half = np.maximum(spread, LEAST_SPREAD), units.noise / 2
        odds = half * np.maximum(units.y, 0) * np.exp(-location) * spread
        below, above = beta_tails(half, 1 / spread, odds)
        return floored_log(below), floored_log(above)

    def flat(self, units: Units) -> Any:
        return GammaMixture.single(1 / units.y, 2 / (units.noise * units.y**2))

    def report(self, distribution: Distribution) -> Distribution:
        return Reciprocal(distribution)

    def score(self, units: Units, moments: Moments) -> tuple[Array, Array]:
        half = units.noise / 2
        return -half * moments.mean, half**2 * moments.variance

    def moved(self, units: Units, moments: Moments, score: Array, slope: Array) -> Moments:
        half = units.noise / 2
        return Moments(moments.mean - score / half, moments.variance + slope / half**2)

    def canonical(self, value: Array) -> Array:
        return -1 / value

    def canonical_sd(self, moments: Moments) -> Array:
        return np.sqrt(moments.variance)

    def dispersion(self, units: Units) -> Array:
        return 2 / units.noise

    def log_mgf(self, mixture: Any, t: complex | Array) -> Array:
        return mixture.log_laplace(t)

    def axis(self, y: Array) -> tuple[Array, Array | float, Array | float]:
        return np.log(y), 1 / y, -1 / y**2

    def published_matching(self, units: Units, basis: Basis, a: int) -> tuple[Array, Array, Array]:
        """Hyvärinen's loss with the weight y², which removes the boundary term at zero."""
        y, half = units.y, units.noise / 2
        first, second = basis.derivatives(y)
        first = first * y
        return first / np.sqrt(half), (second * y**2 + first) / half, np.ones(len(y))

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
