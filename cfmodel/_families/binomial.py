"""y ~ Binomial(trials, p).

A component is Beta(a, b) with a = (1 + e^location) / spread and b = (1 + e^-location) / spread.
Its mean is expit(location), and `spread` = 1/a + 1/b is about the variance of its logit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from cfmodel._base.links import LOGIT
from cfmodel._base.units import Array, Problem, Units
from cfmodel._distributions.base import Distribution, ExactLimits, or_end
from cfmodel._distributions.mixture import BetaMixture, beta_moments
from cfmodel._families.base import (
    LEAST_SPREAD,
    POINT_SPREAD,
    Derivatives,
    Family,
    Jacobian,
    LogTails,
    Moments,
    MomentsAt,
    Reparametrised,
    RowChecks,
    Update,
)
from cfmodel._families.censored import Censored
from cfmodel._numerics.beta_binomial import BetaEvidence, beta_binomial_tails
from cfmodel._numerics.special import floored_log

_FARTHEST = 100.0  # a logit that an optimiser may try, beyond which the shapes would overflow


class BinomialChecks(RowChecks):
    def problems(self, units: Units) -> list[Problem]:
        y, trials = units.y, units.noise
        form = "as in successes ~ x | trials"
        counts = f"Give the count of successes and not a proportion, {form}; round(p * n) is one."
        whole = "Give the whole number of trials, or set these rows to np.nan."
        survey = "For a survey, write p * n_eff ~ x | n_eff, with fractional=True."
        return [
            Problem(y < 0, "response", "is negative", counts),
            Problem(
                np.abs(y - np.round(y)) > 0,
                "response",
                "is not a whole number",
                f"{counts} {survey}",
            ),
            Problem(trials < 0, "noise", "is negative", whole),
            Problem(trials == np.inf, "noise", "is infinite", whole),
            Problem(
                trials != np.round(trials), "noise", "is not a whole number", f"{whole} {survey}"
            ),
            Problem(
                (y > trials) & (trials >= 0),
                "response",
                "is more than the number of trials",
                f"Give successes plus failures after |, {form}. With no |, a row is one trial.",
            ),
        ]

    def is_vague(self, units: Units) -> Array:
        return units.noise == 0

    def regularised(self, units: Units, centre: Array | float, scale: float) -> Units:
        vague = self.is_vague(units)
        y, trials = np.where(vague, 0, units.y), np.where(vague, 1e-30, units.noise)
        return replace(units, y=y, noise=trials)

    def remoteness(self, units: Units, centre: Array | float, spread: float) -> Array:
        # Any probability is within the prior's reach, however rare the event is elsewhere.
        return np.zeros(len(units))

    def caution(self, units: Units) -> str | None:
        if units.noise.max() > 1:
            return None
        return (
            "Every row is a single trial, so the data cannot show how much units differ, and each "
            "row's estimate rests on an assumed spread. Give a row for each unit, with its total "
            "successes and trials, as in successes ~ x | trials."
        )


class Binomial(Family):
    name = "binomial"
    parameter = "probability"
    noise_name = "number of trials"
    noise_default: float | None = 1.0
    loss_name = "squared error × trials, with one trial left out"
    discrete = True
    link = LOGIT
    checks: RowChecks = BinomialChecks()
    mixture = BetaMixture
    methods: tuple[str, ...] = ("anchored", "linear", "mle")

    def censored(self, low: int | str, high: int | str) -> Family:
        return CensoredBinomial(self, low, high)

    def informative_rows(self, units: Units) -> float:
        return float(min(units.y.sum(), (units.noise - units.y).sum(), len(units)))

    def estimate(self, units: Units) -> Array:
        return units.y / np.where(units.noise > 0, units.noise, np.nan)

    def sampling_variance(self, value: Array | float, noise: Array) -> Array:
        return value * (1 - value) / noise

    def working(self, units: Units) -> tuple[Array, Array]:
        # Adding 1/2 to both counts would make every small sample of a rare event look common.
        odds = (units.y.sum() + 0.5) / ((units.noise - units.y).sum() + 0.5)
        odds *= np.exp(units.offset - np.mean(units.offset))
        successes, failures = (
            np.maximum(count, np.minimum(units.noise * its_odds, 0.5))
            for count, its_odds in ((units.y, odds), (units.noise - units.y, 1 / odds))
        )
        return np.log(successes / failures), 1 / successes + 1 / failures

    def derivatives(self, units: Units, location: Array, spread: Array) -> Derivatives:
        beta = BetaEvidence(units.y, units.noise, *_shapes(location, spread))
        (by_a, by_b), size = beta.slopes(), beta.size
        p = beta.a / size
        q = beta.b / size
        least = size + 1
        most = size + np.maximum(units.noise, 1)
        # The quasi-likelihood's information, which is Fisher's for one trial or a small spread.
        information = units.noise * p * q * least / most
        share = size / least - size / most
        return Derivatives(beta.loglik(), p * by_a - q * by_b, -by_a - by_b, information, share)

    def update(self, units: Units, location: Array, spread: Array) -> Update:
        a, b = _shapes(location, spread)
        beta = BetaEvidence(units.y, units.noise, a, b, with_slope=False)
        mean, variance = beta_moments(a + units.y, b + (units.noise - units.y))
        return Update(
            beta.loglik(), mean, variance, a * b / (beta.size * (beta.size + units.noise))
        )

    def jeffreys(self, location: float) -> tuple[float, float]:
        return -np.logaddexp(location / 2, -location / 2), -np.tanh(location / 2) / 2

    def link_bias(self, location: Array, variance: Array | float) -> Array | float:
        """Exact for a small variance, and toward each end. It is within 0.1 at a variance of 4."""
        return -variance / 2 * np.tanh(location / (2 + 0.7 * variance))

    def long_tailed(self, location: Array, spread: Array, extra_shape: float) -> Reparametrised:
        """The beta with both shapes larger."""
        a, b = _shapes(location, spread)
        new_a, new_b = a + extra_shape, b + extra_shape
        new_spread = 1 / new_a + 1 / new_b

        def jacobian() -> Jacobian:
            p, q, kept_a, kept_b = a / (a + b), b / (a + b), a / new_a, b / new_b
            on_a, on_b = kept_a / (new_a * new_spread), kept_b / (new_b * new_spread)
            return p * kept_a + q * kept_b, kept_b - kept_a, q * on_b - p * on_a, on_a + on_b

        return np.log(new_a / new_b), new_spread, jacobian

    def classical(self, location: Array, dispersion: Array) -> Reparametrised:
        """Beta-binomial regression: a + b = 4 / dispersion for every unit."""
        half = np.clip(location, -_FARTHEST, _FARTHEST) / 2
        return location, dispersion * np.cosh(half) ** 2, lambda: (1.0, 0.0, np.tanh(half), 1.0)

    def prior_moments(self, location: Array, spread: Array) -> Moments:
        return Moments(*beta_moments(*_shapes(location, np.maximum(spread, LEAST_SPREAD))))

    def log_tails(self, units: Units, location: Array, spread: Array) -> LogTails:
        a, b = _shapes(location, np.maximum(spread, LEAST_SPREAD))
        at_most, more = beta_binomial_tails(units.y, units.noise, a, b)
        return floored_log(at_most), floored_log(more)

    def flat(self, units: Units) -> Any:
        return BetaMixture.single(*beta_moments(units.y + 1, units.noise - units.y + 1))

    def unshrunk(self, units: Units) -> Distribution:
        """Clopper and Pearson's limits."""
        successes, failures, rate = units.y, units.noise - units.y, self.estimate(units)

        def limit(a: Array, b: Array, end: float) -> Distribution:
            inside = (a > 0) & (b > 0)
            return or_end(~inside, end, BetaMixture.single(*beta_moments(a[inside], b[inside])))

        lower, upper = limit(successes, failures + 1, 0), limit(successes + 1, failures, 1)
        return ExactLimits(rate, self.sampling_variance(rate, units.noise), lower, upper)

    def loss(self, units: Units, moments: MomentsAt) -> tuple[Array, Array]:
        """Leave one trial out: unbiased for the loss at one trial fewer, so one trial gives 0."""
        counted = units.noise >= 2
        rate, fewer = units.y / units.noise, np.maximum(units.noise - 1, 0)
        divisor = np.maximum(fewer, 1)
        low, high = self.left_out(units)
        move_low, move_high = (
            moments(replace(units, y=y, noise=fewer)).mean - y / divisor for y in (low, high)
        )
        gap = np.where(high > low, high - low, 1)
        on_low = (high - rate * fewer) / gap
        raw = counted * units.y * (1 - rate) / divisor
        excess = on_low * move_low**2 + (1 - on_low) * move_high**2
        return raw + counted * fewer * (excess + 2 * raw * (move_high - move_low) / gap), raw

    def left_out(self, units: Units) -> tuple[Array, Array]:
        """The successes that remain without one success, and without one failure."""
        return np.maximum(units.y - 1, 0), np.minimum(units.y, np.maximum(units.noise - 1, 0))


class CensoredBinomial(Censored, Binomial):
    loss_name = "squared error × trials"

    def log_carrier(self, y: Array, noise: Array) -> Array:
        return -np.log1p(noise) - special.betaln(y + 1, noise - y + 1)

    def largest_count(self, noise: Array) -> Array:
        return noise


def _shapes(location: Array, spread: Array) -> tuple[Array, Array]:
    odds, spread = np.exp(np.clip(location, -_FARTHEST, _FARTHEST)), spread + POINT_SPREAD
    return (1 + odds) / spread, (1 + 1 / odds) / spread


FAMILY = Binomial()
