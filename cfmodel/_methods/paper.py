"""Conditional score matching as published: sections 2.3 to 2.5 and 3 of Sugasawa and Zhao."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cfmodel._base.options import choice, number, positive_numbers, whole_number
from cfmodel._base.report import Effect, Report, risk_ratio
from cfmodel._base.units import Array, Sums, Units
from cfmodel._distributions.base import Distribution, Patchwork
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Moments, moments_of
from cfmodel._methods.anchored import straight_line_rule
from cfmodel._methods.linear import refuse_offset, require_rows
from cfmodel._methods.rule import Estimate, Expansion, Rule, join_losses
from cfmodel._numerics.special import dot
from cfmodel._score.basis import Layout, PaperDesign, lay_out
from cfmodel._score.hyvarinen import ridge_inverse, tune, weighted_matching
from cfmodel._score.mgf_intervals import POINTS, MgfMatched
from cfmodel._score.tweedie import tweedie
from cfmodel._tables.threads import CHUNK_ROWS
from cfmodel._tables.training import Training
from cfmodel.errors import OptionError

_GUARD_MARGIN = 4.0  # standard deviations
_LARGEST_VARIANCE = 25.0  # times the sampling variance
# The loss weights a unit by its variance, so one this much noisier than most would own the fit.
_NOISIEST = 1000.0
_LEAST_SHARE = 0.2  # of the smaller of a raw and a plainly shrunken positive estimate
# A gamma distribution with a smaller shape piles up at zero, and its intervals collapse.
_LEAST_SHAPE = 0.5


@dataclass(frozen=True)
class PaperRule(Rule):
    layout: PaperDesign
    labels: tuple[str, ...]
    coefficients: Array
    epsilon: float
    match_mgf: bool
    fallback: Rule  # for units where the polynomial score has blown up
    noisiest: float = np.inf  # units noisier than this, by `_noisiness`, go to the fallback too

    def base(self, family: Family, units: Units) -> Mixture:
        return family.flat(units)

    def expansion(self, family: Family, units: Units) -> Expansion:
        return Expansion(self.layout.basis(family, units), self.coefficients)

    @property
    def for_vague(self) -> Rule:
        return self.fallback

    @property
    def design_labels(self) -> tuple[str, ...]:
        return self.labels

    def design(self, family: Family, units: Units) -> tuple[Array, Array]:
        return tweedie(family).score_basis(self.layout.basis(family, units), units.y)

    def moments(self, family: Family, units: Units, psi: Array) -> tuple[Moments, Array]:
        """Tweedie's moments for coefficients of shape (J, 1) or (J, n), and where they blew up."""
        served = _noisiness(family, units) <= self.noisiest
        z, w = self.design(family, units)
        score, slope = (served * dot(psi, side) for side in (z, w))
        free = tweedie(family).moved(units, moments_of(family.flat(units)), score, slope)
        safe = self.fallback.without_error().base(family, units)
        guarded = ~served | _blown_up(family, units, free, safe)
        return Moments(*np.where(guarded, moments_of(safe), free)), guarded

    def estimate(self, family: Family, units: Units) -> Estimate:
        (mean, variance), guarded = self.moments(family, units, self.coefficients[:, None])
        floor = self.epsilon * family.sampling_variance(mean, units.noise)
        if not family.link.signed:
            floor = np.minimum(floor, mean**2 / _LEAST_SHAPE)
        floored = (variance < floor) & ~guarded
        reference = family.mixture.single(mean[~guarded], np.maximum(variance, floor)[~guarded])
        fitted = family.report(reference)
        if self.match_mgf:
            fitted = self._matched(family, units.take(~guarded), reference, floored[~guarded])
        replaced = self.fallback.estimate(family, units.take(guarded)).distribution
        return Estimate(Patchwork([(~guarded, fitted), (guarded, replaced)]), floored, guarded)

    def _matched(
        self, family: Family, units: Units, reference: Mixture, floored: Array
    ) -> Distribution:
        points = POINTS[:, None] / tweedie(family).canonical_sd(moments_of(reference))
        with np.errstate(all="ignore"):  # an MGF need not exist at every point
            ratios = self.log_mgfs(family, units, points) - [
                tweedie(family).log_mgf(reference, t) for t in points
            ]
        # A floored variance shows that the fitted MGF is no distribution's, so it is not matched.
        usable = np.isfinite(ratios).all(axis=0) & ~floored
        return MgfMatched(family.report(reference), np.where(usable, ratios, 0))


def fit(
    training: Training,
    *,
    J: int = 15,
    q: int = 2,
    h: float | Sequence[float] = (0.5, 1, 2, 4),
    lam: float | Sequence[float] = tuple(10.0 ** np.arange(-4, 1.1, 0.5)),
    a: int = 1,
    K: int = 2,
    epsilon: float = 0.25,
    intervals: str = "mgf",
) -> tuple[Rule, Report]:
    sizes = whole_number("J", J, 1, 500), whole_number("q", q, 1, 6), whole_number("K", K, 0, 6)
    bandwidths, lambdas = positive_numbers("h", h), positive_numbers("lam", lam)
    a, epsilon = whole_number("a", a, 0, 1), number("epsilon", epsilon, 0)
    match_mgf = choice("intervals", intervals, ("mgf", "moments")) == "mgf"
    require_rows(training, "paper")
    refuse_offset(training, "paper")
    for term in training.terms:
        if term.by or term.kind in ("groups", "random", "pool"):
            raise OptionError(
                f"method='paper' has no basis for {term.name}. Use plain terms, or the default."
            )
    family, noisiest = training.family, _noise_limit(training)
    fallback, converged = straight_line_rule(training)
    scored = training.pilot  # every method's risk is of the same rows, so that they compare
    training = training.subset(lambda units: _noisiness(family, units) <= noisiest)
    pilot, layout = training.pilot, lay_out(training, *sizes)
    z, _, weight = tweedie(family).published_matching(pilot, layout.design.basis(family, pilot), a)
    # Dividing by this frees λ from the units of y and of its variance.
    scale = float(np.mean(weight * z[0] ** 2)) or 1.0
    best, cv = tune(training, layout.design, bandwidths, lambdas, a, scale)
    design, rows = best.design, training.census.ordinary

    def sums(units: Units) -> Sums:
        z, w = weighted_matching(family, design, units, a, scale)
        return z @ z.T, w.sum(axis=1)

    whole = training.pilot_is_whole
    gram, total = (best.z @ best.z.T, best.w.sum(axis=1)) if whole else training.total(sums)
    inverse = ridge_inverse(gram, best.penalty * rows / len(pilot))
    psi = -inverse @ total
    gradients = best.w + best.z * (psi @ best.z)
    cov = inverse @ np.atleast_2d(np.cov(gradients)) @ inverse * rows
    rule = PaperRule(design, layout.labels, psi, epsilon, match_mgf, fallback, noisiest)
    losses = _held_out_losses(family, scored, rule, best.path.held_out_solutions(best.penalty))
    _warn_of_failure(training, lambda units: rule.moments(family, units, psi[:, None]), losses)
    details = {
        "Bandwidth h": f"{design.bandwidth:g}",
        "Penalty λ": f"{best.penalty / len(pilot):.3g}",
    }
    effects = _effects(training, layout, (inverse * gram).sum(axis=1))
    report = Report(*losses, layout.labels, psi, cov, effects=effects, cv=cv, details=details)
    # ψ has a closed form, but the fallback, which may serve many rows, is iterated.
    return rule, replace(report, converged=converged)


def _held_out_losses(
    family: Family, scored: Units, rule: PaperRule, held_out: Array
) -> tuple[Array, Array]:
    # `held_out` has a column for each served row. The others go to the fallback, whatever their ψ.
    columns, parts = np.cumsum(_noisiness(family, scored) <= rule.noisiest) - 1, []
    for chunk, units in enumerate(scored.blocks(CHUNK_ROWS)):
        psi = held_out[:, columns[chunk * CHUNK_ROWS : (chunk + 1) * CHUNK_ROWS]]

        def moments(at: Units, psi: Array = psi) -> Moments:
            return rule.moments(family, at, psi)[0]

        parts.append(family.loss(units, moments))
    return join_losses(parts)


def _effects(training: Training, layout: Layout, edf: Array) -> tuple[Effect, ...]:
    """With no p-values: the paper has no test of a term, and a Wald test of ψ is far too eager."""
    names = {-1: "response", **{index: term.name for index, term in enumerate(training.terms)}}
    return tuple(
        Effect(name, "score", float(edf[layout.owners == index].sum()))
        for index, name in names.items()
        if index in layout.owners
    )


# Where the published score cannot be believed


def _blown_up(family: Family, units: Units, moments: Moments, safe: Mixture) -> Array:
    """Whether an estimate lies far outside the span of the raw one and a plain shrunken one."""
    invalid = moments.mean <= family.link.lowest
    mean = np.where(invalid, safe.mean, moments.mean)
    value = family.report(family.mixture.single(mean, safe.variance)).mean
    shrunk, raw = family.report(safe), family.estimate(units)
    variance = np.minimum(family.sampling_variance(shrunk.mean, units.noise), 4 * shrunk.variance)
    beyond = np.maximum(np.minimum(raw, shrunk.mean) - value, value - np.maximum(raw, shrunk.mean))
    widest = _LARGEST_VARIANCE * family.sampling_variance(mean, units.noise)
    blown = invalid | (np.abs(moments.variance) > widest)
    if not family.link.signed:
        least = np.where(raw > 0, np.minimum(raw, shrunk.mean), shrunk.mean)
        blown |= (value < _LEAST_SHARE * least) | (moments.variance > mean**2 / _LEAST_SHAPE)
    return blown | (beyond > _GUARD_MARGIN * np.sqrt(variance))


def _noisiness(family: Family, units: Units) -> Array:
    return family.sampling_variance(1.0, units.noise)


def _noise_limit(training: Training) -> float:
    family, screen = training.family, training.screen
    signal = screen.scale**2
    if not family.link.signed:  # the prior's variance at a typical value, as `_noisiness` has it
        typical, one = np.exp(screen.centre), np.ones(1)
        ratio = family.sampling_variance(1.0, one) / family.sampling_variance(typical, one)
        signal *= typical**2 * ratio[0]
    return _NOISIEST * (float(np.median(_noisiness(family, training.pilot))) + signal)


def _warn_of_failure(
    training: Training,
    guarded_moments: Callable[[Units], tuple[Moments, Array]],
    losses: tuple[Array, Array],
) -> None:
    def warn(fault: str) -> None:
        training.warn("paper_failed", f"method='paper' {fault}. Use the default method.")

    risk, error = risk_ratio(*losses)
    if risk - 2 * error > 1:
        warn(f"is estimated to be worse than no shrinkage here (risk {risk:.3g})")
    pilot = training.pilot
    parts = [guarded_moments(units) for units in pilot.blocks(CHUNK_ROWS)]
    if (share := np.concatenate([guarded for _, guarded in parts]).mean()) > 0.5:
        warn(f"broke down for {share:.0%} of the rows, which got a parametric estimate instead")
    means = np.concatenate([moments.mean for moments, _ in parts])
    if training.family.is_gaussian and means.var() > 1.1 * pilot.y.var() > 0:
        warn("spreads the estimates out here, as it does when the stated variances are too large")
    if training.family.discrete:
        # Under any prior, the posterior means account for the cases that were seen.
        seen = pilot.y.sum()
        fitted = means @ pilot.noise
        if abs(fitted - seen) > max(0.25 * seen, 4 * np.sqrt(seen + 1)):
            warn(
                f"is biased at counts this small: its rates imply {fitted:,.0f} cases where "
                f"{seen:,.0f} were seen"
            )
