"""Conditional score matching as published: sections 2.3 to 2.5 and 3 of Sugasawa and Zhao."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cfmodel._base.options import choice, number, positive_numbers, whole_number
from cfmodel._base.report import Effect, Report
from cfmodel._base.units import Array, Sums, Units
from cfmodel._distributions.base import Distribution, Patchwork
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Moments, moments_of
from cfmodel._methods.anchored import straight_line_rule
from cfmodel._methods.linear import refuse_offset, require_rows
from cfmodel._methods.paper_guard import (
    LEAST_SHAPE,
    blown_up,
    noise_limit,
    noisiness,
    warn_of_failure,
)
from cfmodel._methods.rule import Estimate, Expansion, Rule, join_losses
from cfmodel._numerics.special import dot
from cfmodel._score.basis import Layout, PaperDesign, lay_out
from cfmodel._score.hyvarinen import tune, weighted_matching
from cfmodel._score.mgf_intervals import POINTS, MgfMatched
from cfmodel._score.ridge import ridge_inverse
from cfmodel._score.tweedie import tweedie
from cfmodel._tables.threads import CHUNK_ROWS
from cfmodel._tables.training import Training
from cfmodel.errors import OptionError


@dataclass(frozen=True)
class PaperRule(Rule):
    layout: PaperDesign
    labels: tuple[str, ...]
    coefficients: Array
    epsilon: float
    match_mgf: bool
    fallback: Rule  # for units where the polynomial score has blown up
    noisiest: float = np.inf  # units noisier than this, by `noisiness`, go to the fallback too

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
        served = noisiness(family, units) <= self.noisiest
        z, w = self.design(family, units)
        score, slope = (served * dot(psi, side) for side in (z, w))
        free = tweedie(family).moved(units, moments_of(family.flat(units)), score, slope)
        safe = self.fallback.without_error().base(family, units)
        guarded = ~served | blown_up(family, units, free, safe)
        return Moments(*np.where(guarded, moments_of(safe), free)), guarded

    def estimate(self, family: Family, units: Units) -> Estimate:
        (mean, variance), guarded = self.moments(family, units, self.coefficients[:, None])
        floor = self.epsilon * family.sampling_variance(mean, units.noise)
        if not family.link.signed:
            floor = np.minimum(floor, mean**2 / LEAST_SHAPE)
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
    family, noisiest = training.family, noise_limit(training)
    fallback, converged = straight_line_rule(training)
    scored = training.pilot  # every method's risk is of the same rows, so that they compare
    training = training.subset(lambda units: noisiness(family, units) <= noisiest)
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
    warn_of_failure(training, lambda units: rule.moments(family, units, psi[:, None]), losses)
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
    columns, parts = np.cumsum(noisiness(family, scored) <= rule.noisiest) - 1, []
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
