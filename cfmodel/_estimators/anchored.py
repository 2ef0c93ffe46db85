"""The default method: a heavy-tailed parametric score, plus a score-matched correction."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from cfmodel._anchor.features import build_features
from cfmodel._anchor.fitting import AnchorFit, Settings, fit_anchor
from cfmodel._anchor.inference import describe, held_out_priors
from cfmodel._anchor.prior import Anchor
from cfmodel._distributions.mixture import Mixture
from cfmodel._estimators.bumps import Correction, Search, search_correction
from cfmodel._estimators.rule import Estimate, Expansion, Rule, join_losses, plain_estimate
from cfmodel._families.base import Family, Moments, Prior, moments_of
from cfmodel._numerics.special import quadratic_forms
from cfmodel._options import choice, number
from cfmodel._report import Effect, Report
from cfmodel._storable import storable
from cfmodel._training import CHUNK_ROWS, Training
from cfmodel._units import Array, Units

_LARGEST_MOVE = 3.0  # in the anchor's posterior standard deviations
_VARIANCE_FLOOR = 0.5  # of the anchor's


@storable("anchored_rule")
@dataclass(frozen=True)
class AnchoredRule(Rule):
    anchor: Anchor
    correction: Correction | None = None

    def base(self, family: Family, units: Units) -> Mixture:
        return family.posterior(units, self.anchor.prior(units)[0])

    def expansion(self, family: Family, units: Units) -> Expansion | None:
        if self.correction is None:
            return None
        basis = self.correction.bumps.basis(family, units, self.anchor.prior(units)[0])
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
        bumps, psi = self.correction.bumps, self.correction.coefficients
        z, w = family.score_basis(bumps.basis(family, units, prior), units.y)
        base, score, slope = moments_of(plain), psi @ z, psi @ w
        free = family.moved(units, base, score, slope)
        mean = _restrained(family, units, prior, base, free.mean, bumps.mirrored)
        guarded = mean != free.mean
        variance = np.where(guarded, base.variance, free.variance)
        floored = variance < _VARIANCE_FLOOR * base.variance
        variance = np.clip(variance, _VARIANCE_FLOOR * base.variance, 10 * base.variance)
        score_sd = np.sqrt(quadratic_forms(self.correction.cov, z))
        error = family.moved(units, base, score_sd, slope).mean - base.mean
        variance += (widened.variance - plain.variance) + np.minimum(error**2, 4 * base.variance)
        return Estimate(family.report(widened.matched(mean, variance)), floored, guarded)


def _restrained(
    family: Family, units: Units, prior: Prior, base: Moments, mean: Array, keep_sign: bool
) -> Array:
    """The corrected mean, kept within reach of the anchor's."""
    reach = _LARGEST_MOVE * np.sqrt(base.variance)
    low, high = base.mean - reach, base.mean + reach
    if family.positive:
        low = np.maximum(low, 0.1 * base.mean)
    if keep_sign:
        near = prior.location + 0.1 * (base.mean - prior.location)
        low = np.where(units.y >= prior.location, np.maximum(low, near), low)
        high = np.where(units.y <= prior.location, np.minimum(high, near), high)
    return np.clip(mean, low, high)


def fit(
    training: Training, *, center: float | None = None, correction: bool = True
) -> tuple[Rule, Report]:
    family = training.family
    choice("correction", correction, (True, False))
    if center is not None:
        center = number("center", center, 0 if family.positive else -np.inf)
    link = float(np.log(center)) if center is not None and family.positive else center
    result = fit_anchor(training, build_features(training, flexible=True), Settings(center=link))
    anchor = result.anchor
    search = Search(None, np.zeros((0, len(training.pilot))), 0.0, {})
    if correction:
        chunks = zip(training.pilot.blocks(CHUNK_ROWS), result.matrices, strict=True)
        # Against the floored spread, the correction would only learn to undo the floor.
        unfloored = replace(anchor, visible=None)
        priors = [unfloored.prior(*chunk)[0] for chunk in chunks]
        mirrored = center is not None and not family.positive
        search = search_correction(training, priors, lambda u: unfloored.prior(u)[0], mirrored)
    rule = AnchoredRule(anchor, search.correction)
    fields = describe(training, result)
    if search.correction:
        fields["labels"] += rule.design_labels[1:]
        fields["params"] = np.r_[fields["params"], search.correction.coefficients]
        fields["cov"] = block_diag(fields["cov"], search.correction.cov)
        fields["effects"] += (Effect("correction", "score", search.edf),)
    losses = _held_out_losses(training, result, search)
    return rule, Report(*losses, cv=search.cv, details=_details(rule, center), **fields)


def _held_out_losses(training: Training, result: AnchorFit, search: Search) -> tuple[Array, Array]:
    family, parts = training.family, []
    for chunk, (units, prior) in enumerate(held_out_priors(training, result)):
        psi = search.held_out[:, chunk * CHUNK_ROWS : (chunk + 1) * CHUNK_ROWS]

        def moments(at: Units, prior: Prior = prior, psi: Array = psi) -> Moments:
            base = moments_of(family.posterior(at, prior))
            if search.correction is None:
                return base
            bumps = search.correction.bumps
            z, w = family.score_basis(bumps.basis(family, at, prior), at.y)
            free = family.moved(at, base, (psi * z).sum(axis=0), (psi * w).sum(axis=0))
            mean = _restrained(family, at, prior, base, free.mean, bumps.mirrored)
            return Moments(mean, np.where(mean == free.mean, free.variance, base.variance))

        parts.append(family.loss(units, moments))
    return join_losses(parts)


def _details(rule: AnchoredRule, center: float | None) -> dict[str, Any]:
    anchor, correction = rule.anchor, rule.correction
    sds = np.sqrt(anchor.spreads(anchor.spread[:1])[:, 0])
    pairs = zip(np.exp(anchor.log_weights), sds, strict=True)
    details = {
        "Typical prior": " + ".join(f"{p:.0%} sd {sd:.3g}" for p, sd in pairs if p >= 0.005),
        "Correction": "none",
    }
    if correction:
        varying = ", varying with the covariates" if len(correction.bumps.columns) else ""
        details["Correction"] = f"bumps of width {correction.bumps.width}{varying}"
    if center is not None:
        details["Centre"] = f"fixed at {center:g}"
    return details
