"""What the estimators need to know of a sampling model.

Three scales appear. The *reported* scale is the user's. The prior is conjugate on the *conjugate*
scale, where `Moments` and mixtures live. A prior component is placed on the *link* scale, by a
`location` and a variance-like `spread`; these broadcast to (components, n). A component of no
spread is a point.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cfmodel._base.links import Link
from cfmodel._base.units import Array, Censoring, Problem, Units
from cfmodel._distributions.base import Distribution
from cfmodel._distributions.mixture import Mixture
from cfmodel._numerics.special import normalise
from cfmodel.errors import OptionError


class Prior(NamedTuple):
    """A mixture of conjugate components for each unit."""

    log_weight: Array
    location: Array
    spread: Array


class Moments(NamedTuple):
    mean: Array
    variance: Array


class Derivatives(NamedTuple):
    """Each component's log marginal likelihood, up to a constant, and its derivatives."""

    loglik: Array
    location: Array
    log_spread: Array
    information: Array  # Fisher's, for the location
    prior_share: Array  # of the variance: -d log(information) / d log(spread)


class Update(NamedTuple):
    """Each component's log marginal likelihood and posterior."""

    loglik: Array
    mean: Array
    variance: Array
    sensitivity: Array  # d mean / d location


MomentsAt = Callable[[Units], Moments]
# d location' / d location, d location' / d log spread, then the same two for log spread'.
Jacobian = tuple[Array | float, Array | float, Array | float, Array | float]
# Only a fit needs the Jacobian, so it is worked out on request. None stands for the identity.
Reparametrised = tuple[Array, Array, Callable[[], Jacobian] | None]
LogTails = tuple[Array, Array]

LEAST_SPREAD = 1e-10  # a gamma or beta this narrow is a point, and its functions are still accurate
POINT_SPREAD = 1e-30  # stands in for none in a likelihood, where it changes no digit


class RowChecks(ABC):
    """Which rows a family cannot use as they are, and what stands in for them."""

    @abstractmethod
    def problems(self, units: Units) -> list[Problem]: ...

    def is_exact(self, units: Units) -> Array:
        return np.zeros(len(units), dtype=bool)

    @abstractmethod
    def is_vague(self, units: Units) -> Array:
        """Rows that say nothing about their parameter."""

    def with_exact_zeros(self, units: Units, centre: Array | float, spread: float) -> Units:
        """The rows, with zeros for values that are zero but for rounding error."""
        return units

    @abstractmethod
    def regularised(self, units: Units, centre: Array | float, scale: float) -> Units:
        """The rows, with finite stand-ins for vague ones. `centre` is a typical link."""

    def nearly_exact(self, units: Units, scale: float) -> Units:
        """Exact rows, with a noise too small to matter in place of none."""
        return units

    @abstractmethod
    def remoteness(self, units: Units, centre: Array | float, spread: float) -> Array:
        """How many typical deviations each raw estimate lies from a prior with these moments."""

    def largest_scale(self, units: Units) -> float:
        """A bound on the prior's unit, which very noisy rows would otherwise make as large."""
        return np.inf

    def caution(self, units: Units) -> str | None:
        """A warning, if rows of this kind cannot tell the prior."""
        return None


class Family(ABC):
    """A likelihood: a row's evidence for each component of a prior, and the update of each."""

    name: str
    parameter: str  # what a unit's estimate means, for summaries and axis labels
    noise_name: str
    noise_default: float | None = None
    loss_name: str
    discrete = False  # y is a whole number
    is_gaussian = False  # y is normal about its parameter, with a variance that does not follow it
    link: Link
    checks: RowChecks
    mixture: type[Mixture]
    order = 1  # -1 if the conjugate scale falls as the reported one rises
    methods: tuple[str, ...] = ("anchored", "paper", "linear", "deconv", "mle")  # that suit it
    has_score = True  # Tweedie's formula holds, so the score and the MGF mean something
    risk_note = "estimated by leaving each unit out"
    variant = ""  # what sets a variant apart from the plain family of the same name
    censoring: Censoring | None = None  # the range in which a response of NaN lies

    @property
    def description(self) -> str:
        return f"{self.name}, with {self.variant}" if self.variant else self.name

    @cached_property
    def plain(self) -> Family:
        """The conjugate family of which this is a variant."""
        return self

    def censored(self, low: Any, high: Any) -> Family:
        raise OptionError(
            f"censored= is for suppressed counts, and family={self.name!r} has none. Use "
            "family='poisson' or 'binomial', or leave it out."
        )

    # The raw estimate

    def informative_rows(self, units: Units) -> float:
        """How many rows' worth of evidence these hold on a regression; rare events give fewer."""
        return float(len(units))

    def estimate(self, units: Units) -> Array:
        """The raw estimate, on the reported scale."""
        return units.y

    @abstractmethod
    def sampling_variance(self, value: Array | float, noise: Array) -> Array:
        """The raw estimate's variance at `value`; one formula for reported and conjugate scales."""

    @abstractmethod
    def working(self, units: Units) -> tuple[Array, Array]:
        """A roughly normal estimate of the link, and its variance."""

    # Conjugacy

    @abstractmethod
    def derivatives(self, units: Units, location: Array, spread: Array) -> Derivatives: ...

    @abstractmethod
    def update(self, units: Units, location: Array, spread: Array) -> Update: ...

    def jeffreys(self, location: float) -> tuple[float, float]:
        """The log of Jeffreys's prior for the link, and its slope. It keeps a rate of 0 finite."""
        return 0.0, 0.0

    def link_bias(self, location: Array, variance: Array | float) -> Array | float:
        """What a normal error in the link adds to it, so that the conjugate mean is kept."""
        return 0.0

    def long_tailed(self, location: Array, spread: Array, extra_shape: float) -> Reparametrised:
        """The default prior's components: wide ones reach outward, and do not pile up at an end."""
        return location, spread, None

    def classical(self, location: Array, dispersion: Array) -> Reparametrised:
        """The component of the family's textbook regression, which holds `dispersion` constant."""
        return location, dispersion, None

    def prior_distribution(self, prior: Prior) -> Distribution:
        """The prior itself, on the reported scale."""
        log_weight, location, spread = np.broadcast_arrays(*prior)
        moments = self.prior_moments(location, spread)
        return self.report(self.mixture(normalise(log_weight)[0], *moments))

    @abstractmethod
    def prior_moments(self, location: Array, spread: Array) -> Moments:
        """Each component's, on the conjugate scale."""

    @abstractmethod
    def log_tails(self, units: Units, location: Array, spread: Array) -> LogTails:
        """Each component's log P(Y ≤ y) and log P(Y > y); a count y is whole, and may be -1."""

    def response_range(self, units: Units) -> tuple[Units, Units]:
        """The rows with the ends of a range (low, high] that holds each count."""
        return with_response(units, units.y - 1), units

    def marginal_tails(
        self, units: Units, prior: Prior, rng: np.random.Generator | None = None
    ) -> LogTails:
        """Each component's log P(Y ≤ y) and log P(Y > y), for any y.

        With `rng`, a count lies at random within its own mass (Dunn and Smyth, 1996).
        """
        _, location, spread = prior
        if not self.discrete:
            return self.log_tails(units, location, spread)
        if rng is None:
            return self.log_tails(with_response(units, np.floor(units.y)), location, spread)
        low, high = (
            np.exp(self.log_tails(end, location, spread)) for end in self.response_range(units)
        )
        u = rng.random(len(units))
        below, above = np.log(u * high + (1 - u) * low)
        return below, above

    def with_location_error(self, update: Update, error: Array | None) -> Update:
        """With the variance that an error in the prior's location passes on to each posterior."""
        if error is None:
            return update
        added = error * np.square(update.sensitivity)
        if np.isfinite(self.link.highest):  # a probability's variance has a limit
            added /= 1 + added / (update.mean * (1 - update.mean) - update.variance + 1e-300)
        return update._replace(variance=update.variance + added)

    def posterior(self, units: Units, prior: Prior, error: Array | None = None) -> Mixture:
        """`error` is the variance of a location that was fitted to these very units."""
        update = self.with_location_error(self.update(units, prior.location, prior.spread), error)
        weights, _ = normalise(update.loglik + prior.log_weight)
        return self.mixture(weights, update.mean, update.variance)

    @abstractmethod
    def flat(self, units: Units) -> Mixture:
        """The posterior under the flat prior toward which the paper's ridge shrinks."""

    def conjugate(self, value: Array) -> Array:
        """From the reported scale to the conjugate one, or back."""
        return value

    def report(self, distribution: Distribution, null: Array | None = None) -> Distribution:
        """From the conjugate scale to the reported one, on which a point mass lies at `null`."""
        return distribution

    def unshrunk(self, units: Units) -> Distribution:
        """The raw estimate with its classical intervals, on the reported scale."""
        return self.report(self.flat(units))

    @abstractmethod
    def loss(self, units: Units, moments: MomentsAt) -> tuple[Array, Array]:
        """Unbiased estimates of each unit's loss: for the rule `moments`, and for raw estimates."""


def moments_of(distribution: Distribution) -> Moments:
    return Moments(distribution.mean, distribution.variance)


def with_response(units: Units, y: Array) -> Units:
    return replace(units, y=y)
