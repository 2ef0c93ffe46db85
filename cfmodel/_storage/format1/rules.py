"""The rules of the anchored, linear and ebcf methods.

The anchored rule widens the posterior for the prior's error, and moves it to the moments that a
correction of smooth bumps gives.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import GammaMixture, Mixture, NormalMixture
from cfmodel._families.base import Family, Moments, Prior, moments_of
from cfmodel._methods import ebcf
from cfmodel._methods.rule import Estimate, Expansion, Predictor, Rule, plain_estimate
from cfmodel._numerics.special import quadratic_forms
from cfmodel._score.tweedie import tweedie
from cfmodel._storage.format1.prior import Anchor, Doubt

_LARGEST_MOVE = 3.0  # in the anchor's posterior standard deviations
_TRUSTED_ERROR = 0.2  # in the same: a correction with this error may move half as far
_VARIANCE_FLOOR, _VARIANCE_CEILING = 0.5, 3.0  # times the anchor's

# Where the prior's share of the variance is below this range its shape is hidden, and bumps would
# fit only the errors in the stated noise.
_FADE = (0.2, 0.4)

_LEAST_WITHIN_SHARE = 0.25


@dataclass(frozen=True)
class _AnchorRule(Rule):
    anchor: Anchor

    def prior(self, family: Family, units: Units) -> Prior:
        return self.anchor.prior(units)[0]

    def base(self, family: Family, units: Units) -> Mixture:
        return family.posterior(units, self.prior(family, units))

    def predictors(self, term: int) -> dict[str, Predictor]:
        anchor = self.anchor

        def part(rows: Array, coefficients: Array, cov: Array) -> Predictor:
            own = np.flatnonzero(np.isin(rows, anchor.features.rows_of(term)))
            return Predictor(
                lambda x: anchor.features.matrix(x)[rows[own]],
                coefficients[own],
                cov[np.ix_(own, own)],
            )

        parts = {
            "location": part(np.arange(len(anchor.location)), anchor.location, anchor.location_cov),
            "spread": part(anchor.spread_rows, anchor.spread, anchor.spread_cov),
        }
        return {name: each for name, each in parts.items() if each.cov.any()}


@dataclass(frozen=True)
class LinearRule(_AnchorRule):
    def estimate(self, family: Family, units: Units) -> Estimate:
        prior, doubt = self.anchor.prior(units)
        return floored_estimate(family, units, prior, doubt.location[0])


@dataclass(frozen=True)
class AnchoredRule(_AnchorRule):
    correction: Correction | None = None

    def expansion(self, family: Family, units: Units) -> Expansion | None:
        if self.correction is None:
            return None
        prior, served = self.anchor.prior(units)[0], self.anchor.as_fitted(units)
        basis = BumpBasis(self.correction.bumps, family, units, prior, served)
        return Expansion(basis, self.correction.coefficients)

    @property
    def design_labels(self) -> tuple[str, ...]:
        count = len(self.correction.coefficients) if self.correction else 0
        return ("anchor", *(f"correction.{i + 1}" for i in range(count)))

    def estimate(self, family: Family, units: Units) -> Estimate:
        prior, doubt = self.anchor.prior(units)
        plain, widened = posteriors(family, units, prior, doubt)
        if self.correction is None:
            return plain_estimate(family.report(widened))
        base = moments_of(plain)
        (mean, variance), guarded, error = self.corrected(family, units, prior, base)
        floored = variance < _VARIANCE_FLOOR * base.variance
        variance = base.variance * np.clip(
            variance / base.variance, _VARIANCE_FLOOR, _VARIANCE_CEILING
        )
        variance += (widened.variance - plain.variance) + np.minimum(error**2, base.variance)
        return Estimate(family.report(matched(widened, mean, variance)), floored, guarded)

    def log_mgfs(self, family: Family, units: Units, points: Array) -> Array:
        results = super().log_mgfs(family, units, points)
        if self.correction is None:
            return results
        # A score that the guard does not believe gives no believable MGF either.
        plain = AnchoredRule(self.anchor).log_mgfs(family, units, points)
        return np.where(self.estimate(family, units).guarded, plain, results)

    def corrected(
        self, family: Family, units: Units, prior: Prior, base: Moments
    ) -> tuple[Moments, Array, Array]:
        """Tweedie's moments within reach of the anchor's, where that bound, and their error."""
        correction = self.correction
        assert correction
        psi = correction.coefficients[:, None]
        basis = BumpBasis(correction.bumps, family, units, prior, self.anchor.as_fitted(units))
        z, w = tweedie(family).score_basis(basis, units.y)
        slope = (psi * w).sum(axis=0)
        free = tweedie(family).moved(units, base, (psi * z).sum(axis=0), slope)
        score_sd = np.sqrt(quadratic_forms(correction.cov, z))
        error = tweedie(family).moved(units, base, score_sd, slope).mean - base.mean
        sd = np.sqrt(base.variance)
        reach = _LARGEST_MOVE * sd / (1 + np.square(error / (_TRUSTED_ERROR * sd)))
        low, high = base.mean - reach, base.mean + reach
        if family.name != "gaussian":
            low = np.maximum(low, 0.1 * base.mean)
        if correction.bumps.mirrored:  # signs are kept
            near = prior.location + 0.1 * (base.mean - prior.location)
            low = np.where(units.y >= prior.location, np.maximum(low, near), low)
            high = np.where(units.y <= prior.location, np.minimum(high, near), high)
        mean = np.clip(free.mean, low, high)
        guarded = mean != free.mean
        return Moments(mean, np.where(guarded, base.variance, free.variance)), guarded, error


class Folds(ebcf.Folds):
    """The same as today's, under a tag of its own."""


@dataclass(frozen=True)
class EbcfRule(Rule):
    folds: Folds
    regressions: tuple[Anchor, ...]
    spreads: Array

    def prior(self, family: Family, units: Units) -> Prior:
        return self.by_fold(units)[0]

    def by_fold(self, units: Units) -> tuple[Prior, Array]:
        fold = self.folds.of(units)
        location, doubt = np.empty(len(units)), np.empty(len(units))
        for index, regression in enumerate(self.regressions):
            rows = fold == index
            surface = regression.surface(regression.features.matrix(units.x[rows]))
            location[rows], doubt[rows] = surface.location, surface.doubt
        # Extrapolation, or a level that only this fold holds, leaves the regression unsure.
        known = np.minimum(doubt, np.array([r.known_doubt for r in self.regressions])[fold])
        return Prior(
            np.zeros((1, 1)), location, (self.spreads[fold] + (doubt - known))[None]
        ), known

    def base(self, family: Family, units: Units) -> Mixture:
        return family.posterior(units, self.by_fold(units)[0])

    def estimate(self, family: Family, units: Units) -> Estimate:
        return floored_estimate(family, units, *self.by_fold(units))


@dataclass(frozen=True)
class Bumps:
    width: float
    centres: Array
    mirrored: bool  # each bump has a twin across the prior's centre, which keeps signs
    columns: Array  # covariates that multiply the bumps
    mean: Array
    sd: Array


class BumpBasis:
    """A bump of width l at c in the standardised prior adds l/√S · exp(-(√ρ u - c)² / 2S) to the
    log marginal, where ρ is the prior's share of u's variance and S = l² + 1 - ρ. The functions
    are zero for units that are not `served`."""

    def __init__(
        self, bumps: Bumps, family: Family, units: Units, prior: Prior, served: Array
    ) -> None:
        # The mean of the components' sds, without the slab: rare wide ones would own a variance.
        weights, location = np.exp(prior.log_weight), prior.location
        spread = (weights[:-1] * np.sqrt(prior.spread[:-1])).sum(axis=0) ** 2
        if location.ndim == 2:
            centre = (weights * location).sum(axis=0)
            spread += (weights[:-1] * np.square(location[:-1] - centre)).sum(axis=0)
            location = centre
        self.coordinate, share = _standardiser(family, units, location, spread)
        self.inverse_width = 1 / np.sqrt(bumps.width**2 + 1 - share)
        self.stretch = np.sqrt(share) * self.inverse_width
        fade = np.clip((share - _FADE[0]) / (_FADE[1] - _FADE[0]), 0, 1)
        self.height, self.bumps = served * fade * bumps.width * self.inverse_width, bumps
        self.covariates = np.clip((units.x[:, bumps.columns] - bumps.mean) / bumps.sd, -2, 2).T

    def _shapes(self, u: Array) -> tuple[Array, Array]:
        centres = self.bumps.centres
        if self.bumps.mirrored:
            centres = np.r_[centres, -centres]
        distance = self.stretch * u - centres[:, None] * self.inverse_width
        exponent = -0.5 * distance * distance
        height = np.exp(exponent if np.iscomplexobj(u) else np.maximum(exponent, -300))
        height *= self.height
        return distance, height

    def _expand(self, rows: Array) -> Array:
        if self.bumps.mirrored:
            rows = rows[: len(rows) // 2] + rows[len(rows) // 2 :]
        if len(self.covariates) == 0:
            return rows
        return np.vstack([rows, *(rows * covariate for covariate in self.covariates)])

    def values(self, y: Array) -> Array:
        return self._expand(self._shapes(self.coordinate(y)[0])[1])

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        u, slope, bend = self.coordinate(y)
        distance, height = self._shapes(u)
        falling = distance * height
        second = (distance * falling - height) * (self.stretch * slope) ** 2
        if np.ndim(bend):
            second -= falling * (self.stretch * bend)
        falling *= -self.stretch * slope
        return self._expand(falling), self._expand(second)


@dataclass(frozen=True)
class Correction:
    bumps: Bumps
    coefficients: Array
    cov: Array


def _standardiser(
    family: Family, units: Units, location: Array, spread: Array
) -> tuple[Callable[[Array], tuple[Array, Array | float, Array | float]], Array]:
    """A coordinate u(y), with u' and u'', that is near N(0, 1); and the prior's share of that 1."""
    if family.name == "gaussian":
        total = spread + units.noise
        slope = 1 / np.sqrt(total)
        return lambda y: ((y - location) * slope, slope, 0.0), spread / total
    if family.name == "gamma":
        total = spread + _trigamma(units.noise / 2)
        sd = np.sqrt(total)
        return (
            lambda y: ((np.log(y) - location) / sd, 1 / (sd * y), -1 / (sd * y**2)),
            spread / total,
        )
    expected, sd = units.noise * np.exp(location), np.sqrt(spread)

    def stabilised(y: Array) -> Array:
        # Anscombe's transform for the negative binomial, with an offset that reaches y = -1.
        return 2 / sd * np.arcsinh(sd * np.sqrt(y + 1))

    centre = stabilised(expected)
    share = spread * expected / (1 + spread * expected)
    return lambda y: (stabilised(y) - centre, np.nan, np.nan), share


def _trigamma(x: Array) -> Array:
    """The approximation that the bumps were fitted with."""
    r = 1 / (x + 2)
    return 1 / x**2 + 1 / (x + 1) ** 2 + r * (1 + r * (1 / 2 + r * (1 / 6 - r * r / 30)))


def posteriors(family: Family, units: Units, prior: Prior, doubt: Doubt) -> tuple[Mixture, Mixture]:
    """The posterior, and the same widened for the prior's error (Kass and Steffey, 1989)."""
    plain = family.posterior(units, prior)
    pull, stretch = _sensitivities(family, units, prior, plain.means)
    extra = doubt.location * pull**2 + doubt.log_spread * stretch**2
    return plain, type(plain)(plain.weights, plain.means, plain.variances + extra)


def floored_estimate(family: Family, units: Units, prior: Prior, doubt: Array) -> Estimate:
    """The plug-in posterior of one component, never narrower than the regression's own error."""
    plain = family.posterior(units, prior)
    least = doubt * _sensitivities(family, units, prior, plain.means)[0][0] ** 2
    mean, variance = plain.means[0], plain.variances[0]
    posterior = plain.single(mean, np.maximum(variance, least))
    return Estimate(family.report(posterior), variance < least, np.zeros(len(units), bool))


def _sensitivities(family: Family, units: Units, prior: Prior, means: Array) -> tuple[Array, Array]:
    """The slopes of the components' posterior means in their location and their log spread."""
    _, location, spread = prior
    if family.name == "gaussian":
        precision = 1 / (spread + units.noise)
        pull = precision * units.noise
        return pull, pull * spread * precision * (units.y - location)
    if family.name == "poisson":
        sign, exposure = 1, units.noise
    else:
        sign, exposure = -1, units.noise / 2 * units.y
    prior_mean = np.exp(sign * location)
    share = 1 / (1 + spread * exposure * prior_mean)
    return sign * means * share, share * (means - prior_mean)


def matched(mixture: Mixture, mean: Array, variance: Array) -> Mixture:
    """A similar mixture with this mean and, as far as its components allow, this variance."""
    normal = isinstance(mixture, NormalMixture)
    moved = _tilted(mixture, mean) if normal else _rescaled(mixture, mean)
    weights, means, lacking = moved.weights, moved.means, variance - moved.variance
    within = (weights * moved.variances).sum(axis=0)
    share = np.clip(1 + lacking / within, _LEAST_WITHIN_SHARE, 1)
    extra = np.maximum(lacking, 0)
    if not normal:  # a gamma much wider than its mean is a spike at zero
        extra = means**2 * np.minimum(extra / (weights * means**2).sum(axis=0), 1)
    return type(moved)(weights, means, moved.variances * share + extra)


def _tilted(mixture: Mixture, mean: Array) -> Mixture:
    for _ in range(2):
        variances = mixture.variances
        reach = 1 / np.sqrt(variances.max(axis=0))
        t = np.clip((mean - mixture.mean) / mixture.variance, -reach, reach)
        exponent = t * (mixture.means - mixture.mean + 0.5 * t * variances)
        weights = mixture.weights * np.exp(np.minimum(exponent, 300))
        mixture = NormalMixture(
            weights / weights.sum(axis=0), mixture.means + t * variances, variances
        )
    return NormalMixture(mixture.weights, mixture.means + (mean - mixture.mean), mixture.variances)


def _rescaled(mixture: Mixture, mean: Array) -> Mixture:
    ratio = mean / mixture.mean
    return GammaMixture(mixture.weights, mixture.means * ratio, mixture.variances * ratio**2)
