"""The rules of the anchored, linear and ebcf methods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Moments, Prior, moments_of
from cfmodel._methods.rule import Estimate, Expansion, Predictor, Rule, plain_estimate
from cfmodel._numerics.special import quadratic_forms
from cfmodel._score.tweedie import tweedie
from cfmodel._storage.format1.anchor import Anchor
from cfmodel._storage.format1.bumps import BumpBasis, Correction
from cfmodel._storage.format1.posterior import floored_estimate, matched, posteriors

_LARGEST_MOVE = 3.0  # in the anchor's posterior standard deviations
_TRUSTED_ERROR = 0.2  # in the same: a correction with this error may move half as far
_VARIANCE_FLOOR, _VARIANCE_CEILING = 0.5, 3.0  # times the anchor's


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
        base, psi = moments_of(plain), self.correction.coefficients[:, None]
        (mean, variance), guarded, error = self.corrected(family, units, prior, base, psi)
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
        self, family: Family, units: Units, prior: Prior, base: Moments, psi: Array
    ) -> tuple[Moments, Array, Array]:
        """Tweedie's moments within reach of the anchor's, where that bound, and their error."""
        correction = self.correction
        assert correction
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


@dataclass(frozen=True)
class Folds:
    """Assigns a unit by the far digits of its standardised values, so row order cannot matter."""

    count: int
    origin: Array
    scale: Array
    salt: Array

    def of(self, units: Units) -> Array:
        values = (
            np.column_stack([units.y, np.log(units.noise), units.x]) - self.origin
        ) / self.scale
        # An irrational grain keeps round numbers off the edges between grains.
        grains = np.round(np.minimum(np.abs(values), 1e9) * (1e4 * np.pi)).astype(np.int64)
        mixed = grains.view(np.uint64) @ self.salt
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
        return ((mixed >> np.uint64(33)) % np.uint64(self.count)).astype(int)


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
