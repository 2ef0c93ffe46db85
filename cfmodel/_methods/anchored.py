"""The default method: a heavy-tailed parametric score, plus a score-matched correction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from cfmodel._anchor.features import build_features
from cfmodel._anchor.fitting import AnchorFit, Settings
from cfmodel._anchor.held_out import held_out_priors
from cfmodel._anchor.inference import describe
from cfmodel._anchor.modes import fit_with_modes
from cfmodel._anchor.prior import Anchor
from cfmodel._base.options import choice, number
from cfmodel._base.report import Effect, Report
from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Moments, Prior, moments_of
from cfmodel._methods.bump_search import Search, no_correction, search_correction
from cfmodel._methods.bumps import Correction
from cfmodel._methods.linear import anchor_predictors
from cfmodel._methods.rule import Estimate, Expansion, Predictor, Rule, join_losses, plain_estimate
from cfmodel._numerics.special import quadratic_forms
from cfmodel._tables.training import CHUNK_ROWS, Training

_LARGEST_MOVE = 3.0  # in the anchor's posterior standard deviations
_TRUSTED_ERROR = 0.2  # in the same: a correction with this error may move half as far
_VARIANCE_FLOOR, _VARIANCE_CEILING = 0.5, 3.0  # times the anchor's


@dataclass(frozen=True)
class AnchoredRule(Rule):
    anchor: Anchor
    correction: Correction | None = None

    def prior(self, family: Family, units: Units) -> Prior:
        return self.anchor.prior(units)[0]

    def predictors(self, term: int) -> dict[str, Predictor]:
        return anchor_predictors(self.anchor, term)

    def base(self, family: Family, units: Units) -> Mixture:
        return family.posterior(units, self.anchor.prior(units)[0])

    def expansion(self, family: Family, units: Units) -> Expansion | None:
        if self.correction is None:
            return None
        prior, served = self.anchor.prior(units)[0], self.anchor.as_fitted(units)
        basis = self.correction.bumps.basis(family, units, prior, served)
        return Expansion(basis, self.correction.coefficients)

    @property
    def design_labels(self) -> tuple[str, ...]:
        count = len(self.correction.coefficients) if self.correction else 0
        return ("anchor", *(f"correction.{i + 1}" for i in range(count)))

    def estimate(self, family: Family, units: Units) -> Estimate:
        prior, doubt = self.anchor.prior(units)
        plain, widened = family.posteriors(units, prior, doubt)
        if self.correction is None:
            return plain_estimate(family.report(widened))
        base, psi = moments_of(plain), self.correction.coefficients[:, None]
        (mean, variance), guarded, error = self.corrected(family, units, prior, base, psi)
        floored = variance < _VARIANCE_FLOOR * base.variance
        variance = base.variance * np.clip(
            variance / base.variance, _VARIANCE_FLOOR, _VARIANCE_CEILING
        )
        variance += (widened.variance - plain.variance) + np.minimum(error**2, base.variance)
        return Estimate(family.report(widened.matched(mean, variance)), floored, guarded)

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
        """Tweedie's moments within reach of the anchor's, where that bound, and the mean's error.

        `psi` has shape (bumps, 1) or (bumps, n).
        """
        correction = self.correction
        assert correction
        basis = correction.bumps.basis(family, units, prior, self.anchor.as_fitted(units))
        z, w = family.score_basis(basis, units.y)
        slope = (psi * w).sum(axis=0)
        free = family.moved(units, base, (psi * z).sum(axis=0), slope)
        score_sd = np.sqrt(quadratic_forms(correction.cov, z))
        error = family.moved(units, base, score_sd, slope).mean - base.mean
        sd = np.sqrt(base.variance)
        reach = _LARGEST_MOVE * sd / (1 + np.square(error / (_TRUSTED_ERROR * sd)))
        low, high = base.mean - reach, base.mean + reach
        if family.positive:
            low = np.maximum(low, 0.1 * base.mean)
        if correction.bumps.mirrored:  # signs are kept
            near = prior.location + 0.1 * (base.mean - prior.location)
            low = np.where(units.y >= prior.location, np.maximum(low, near), low)
            high = np.where(units.y <= prior.location, np.minimum(high, near), high)
        mean = np.clip(free.mean, low, high)
        guarded = mean != free.mean
        return Moments(mean, np.where(guarded, base.variance, free.variance)), guarded, error


def fit(
    training: Training, *, center: float | None = None, correction: bool = True
) -> tuple[Rule, Report]:
    family = training.family
    choice("correction", correction, (True, False))
    if center is not None:
        center = number("center", center, 0 if family.positive else -np.inf)
    link = float(np.log(center)) if center is not None and family.positive else center
    result = fit_with_modes(
        training, build_features(training, flexible=True), Settings(center=link)
    )
    anchor = result.anchor
    search = no_correction(training, {})
    if correction:
        search = search_correction(training, anchor, center is not None and not family.positive)
    losses = _held_out_losses(training, result, no_correction(training, {}))
    if search.correction:
        # The search held the anchor fixed, which flatters a correction to an anchor that overfits.
        with_correction = _held_out_losses(training, result, search)
        change = with_correction[0] - losses[0]
        if change.mean() < change.std() / np.sqrt(len(change)):
            losses = with_correction
        else:
            search = no_correction(training, search.cv)
    rule = AnchoredRule(anchor, search.correction)
    fields = describe(training, result)
    if search.correction:
        fields["labels"] += rule.design_labels[1:]
        fields["params"] = np.r_[fields["params"], search.correction.coefficients]
        fields["cov"] = block_diag(fields["cov"], search.correction.cov)
        fields["effects"] += (Effect("correction", "score", search.edf),)
    return rule, Report(*losses, cv=search.cv, details=_details(family, rule, center), **fields)


def _held_out_losses(training: Training, result: AnchorFit, search: Search) -> tuple[Array, Array]:
    family, rule, parts = training.family, AnchoredRule(result.anchor, search.correction), []
    for chunk, (units, prior) in enumerate(held_out_priors(training, result)):
        psi = search.held_out[:, chunk * CHUNK_ROWS : (chunk + 1) * CHUNK_ROWS]

        def moments(at: Units, prior: Prior = prior, psi: Array = psi) -> Moments:
            base = moments_of(family.posterior(at, prior))
            if search.correction is None:
                return base
            return rule.corrected(family, at, prior, base, psi)[0]

        parts.append(family.loss(units, moments))
    return join_losses(parts)


def _details(family: Family, rule: AnchoredRule, center: float | None) -> dict[str, Any]:
    anchor, correction = rule.anchor, rule.correction
    sds = np.sqrt(anchor.spreads(anchor.spread[:1])[:, 0])
    pairs = zip(np.exp(anchor.log_weights), sds, strict=True)
    details = {
        "Typical prior": " + ".join(f"{p:.0%} sd {sd:.3g}" for p, sd in pairs if p >= 0.005),
        "Correction": "none",
    }
    if anchor.mode:
        offset, _, log_odds = anchor.mode.coefficients[:3]
        share = special.expit(log_odds)
        tail = "" if anchor.mode.is_compact else "a long tail, about "
        details["Second mode"] = f"{tail}{offset:+.3g} from the first, typically {share:.0%}"
    if correction:
        varying = ", varying with the covariates" if len(correction.bumps.columns) else ""
        details["Correction"] = f"bumps of width {correction.bumps.width}{varying}"
    if family.positive:
        details["Scale of the prior"] = f"log {family.parameter}"
    if center is not None:
        details["Centre"] = f"fixed at {center:g}"
    return details
