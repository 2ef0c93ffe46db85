"""y ~ Poisson(exposure · rate)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from cfmodel._base.links import LOG
from cfmodel._base.units import Array, Problem, Units
from cfmodel._distributions.base import Distribution, ExactLimits, or_end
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
    with_response,
)
from cfmodel._families.censored import Censored
from cfmodel._numerics.log_gamma import GammaEvidence
from cfmodel._numerics.special import beta_tails, floored_log


class PoissonChecks(RowChecks):
    def problems(self, units: Units) -> list[Problem]:
        y, exposure = units.y, units.noise
        counts = "Give whole counts, with the exposure after |, as in cases ~ x | expected."
        correct = "Correct these rows, or set them to np.nan."
        return [
            Problem(y < 0, "response", "is negative", counts),
            Problem(np.abs(y - np.round(y)) > 0, "response", "is not a whole number", counts),
            Problem(
                exposure < 0, "noise", "is negative", f"Give the exposure, not its log. {correct}"
            ),
            Problem(exposure == np.inf, "noise", "is infinite", correct),
            Problem(
                (exposure == 0) & (y > 0),
                "noise",
                "is zero although there are cases",
                f"Cases need a positive exposure. {correct}",
            ),
        ]

    def is_vague(self, units: Units) -> Array:
        return units.noise == 0

    def regularised(self, units: Units, centre: Array | float, scale: float) -> Units:
        vague = self.is_vague(units)
        exposure = np.where(vague, np.exp(-70 - centre), units.noise)
        return replace(units, y=np.where(vague, 0, units.y), noise=exposure)

    def remoteness(self, units: Units, centre: Array | float, spread: float) -> Array:
        expected = units.noise * np.exp(centre)
        # With the 1, a single case is never far out, however small its exposure.
        return np.abs(units.y - expected) / np.sqrt(1 + expected + spread * expected**2)


class Poisson(Family):
    name = "poisson"
    parameter = "rate"
    noise_name = "exposure"
    noise_default = 1.0
    loss_name = "squared error × exposure"
    discrete = True
    link = LOG
    checks: RowChecks = PoissonChecks()
    mixture = GammaMixture

    def censored(self, low: int | str, high: int | str) -> Family:
        return CensoredPoisson(self, low, high)

    def informative_rows(self, units: Units) -> float:
        return float(min(units.y.sum(), len(units)))

    def estimate(self, units: Units) -> Array:
        return units.y / np.where(units.noise > 0, units.noise, np.nan)

    def sampling_variance(self, value: Array | float, noise: Array) -> Array:
        return value / noise

    def working(self, units: Units) -> tuple[Array, Array]:
        # A plain y + 1/2 would make a zero on a tiny exposure look like a huge rate.
        capped = np.minimum(units.y, np.sort(units.y)[-min(2, len(units))] + 1)
        exposure = units.noise * np.exp(units.offset)
        pooled = (capped.sum() + 0.5) / exposure.sum()
        expected = np.where(units.y > 0, units.y, np.minimum(pooled * exposure, 0.5))
        return np.log(expected / units.noise), 1 / expected

    def derivatives(self, units: Units, location: Array, spread: Array) -> Derivatives:
        gamma = GammaEvidence(units.y, units.noise * np.exp(location), 1 / (spread + POINT_SPREAD))
        information = gamma.expected * gamma.prior_share
        slopes = gamma.log_mean_slope(), gamma.log_spread_slope()
        return Derivatives(gamma.loglik(), *slopes, information, spread * information)

    def update(self, units: Units, location: Array, spread: Array) -> Update:
        rate = np.exp(location)
        gamma = GammaEvidence(
            units.y, units.noise * rate, 1 / (spread + POINT_SPREAD), with_slope=False
        )
        mean = rate * gamma.ratio
        sensitivity = mean * gamma.prior_share
        return Update(gamma.loglik(), mean, mean**2 / gamma.total, sensitivity)

    def jeffreys(self, location: float) -> tuple[float, float]:
        return location / 2, 0.5

    def link_bias(self, location: Array, variance: Array | float) -> Array | float:
        return variance / 2

    def long_tailed(self, location: Array, spread: Array, extra_shape: float) -> Reparametrised:
        """The gamma with a larger shape and the same rate."""
        extra = extra_shape * spread
        kept = 1 / (1 + extra)
        return location + np.log1p(extra), spread * kept, lambda: (1.0, extra * kept, 0.0, kept)

    def prior_moments(self, location: Array, spread: Array) -> Moments:
        mean = np.exp(location)
        return Moments(mean, mean**2 * np.maximum(spread, LEAST_SPREAD))

    def log_tails(self, units: Units, location: Array, spread: Array) -> LogTails:
        spread, y = np.maximum(spread, LEAST_SPREAD), units.y
        odds = units.noise * np.exp(location) * spread
        more, at_most = beta_tails(np.maximum(y + 1, 1), 1 / spread, odds)
        return floored_log(at_most * (y >= 0)), floored_log(np.where(y >= 0, more, 1))

    def flat(self, units: Units) -> Any:
        mean = (units.y + 1) / units.noise
        return GammaMixture.single(mean, mean / units.noise)

    def unshrunk(self, units: Units) -> Distribution:
        """Garwood's limits."""
        rate, some = units.y / units.noise, units.y > 0
        variance = rate / units.noise
        lower = or_end(~some, 0, GammaMixture.single(rate[some], variance[some]))
        return ExactLimits(rate, variance, lower, self.flat(units))

    def loss(self, units: Units, moments: MomentsAt) -> tuple[Array, Array]:
        """Hudson's identity, E[μ g(y)] = E[y g(y - 1)], arranged so that large counts cancel."""
        y, exposure = units.y, units.noise
        here, below = moments(units).mean * exposure, moments(_one_fewer(units)).mean * exposure
        return ((here - y) ** 2 + 2 * y * (here - below) - y) / exposure, y / exposure


def _one_fewer(units: Units) -> Units:
    return with_response(units, np.maximum(units.y - 1, 0))


class CensoredPoisson(Censored, Poisson):
    def log_carrier(self, y: Array, noise: Array) -> Array:
        return special.xlogy(y, y) - y - special.gammaln(y + 1)


FAMILY = Poisson()
