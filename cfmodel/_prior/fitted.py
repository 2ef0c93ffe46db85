"""The fitted prior, which gives the mixture for any covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Prior
from cfmodel._numerics.special import normalise, quadratic_forms
from cfmodel._prior.bumps import Bumps, Correction
from cfmodel._prior.model import Model, Predictors
from cfmodel._prior.stated_noise import Overstatement


class Sample(NamedTuple):
    """A few units under the fitted prior."""

    units: Units
    location: Array  # m
    prior: Prior
    posterior: Mixture


@dataclass(frozen=True)
class FittedPrior:
    model: Model
    coefficients: Array
    cov: Array
    limits: Array  # (2, 3): m, t and η stay between these, however far x extrapolates
    level_variances: Array  # for each block, the variance that a level which was not seen adds
    ladder: Array  # the model's ladder, spread out over the posterior of τ
    spreading: Array  # (ladder and slabs, the model's ladder and slabs): how p maps onto it
    unresolved: float = 0.0  # the least variance that data can tell from none, over Var m
    at_zero: float = 0.0  # the posterior chance that m is zero everywhere
    overstated: Overstatement | None = None
    corrections: tuple[Correction, ...] = ()

    @cached_property
    def _spread_model(self) -> Model:
        return replace(self.model, ladder=self.ladder)

    @property
    def spikes(self) -> int:
        """How many of `base`'s first components make up the spike."""
        return 1 + (self.at_zero > 0)

    def at(self, x: Array, matrix: Array | None = None) -> tuple[Predictors, Array]:
        """The prior's parameters, and two rows: what widens every component, and Var m alone."""
        model = self.model
        matrix = model.features.matrix(x) if matrix is None else matrix
        at = self.settled(model.predictors(self.coefficients, matrix), matrix)
        return at, self.variance(matrix)

    def on(self, family: Family, units: Units, matrix: Array) -> Sample:
        at, variance = self.at(units.x, matrix)
        prior = self.mixture(family, at, variance)
        return Sample(units, at.location, prior, family.posterior(units, prior))

    def variance(self, matrix: Array) -> Array:
        model, variance = self.model, np.zeros(matrix.shape[1])
        if model.free_location:
            variance = quadratic_forms(self.cov[model.parts.location, model.parts.location], matrix)
        variance = np.array([variance, variance])
        for block in np.flatnonzero(self.level_variances):
            unseen = ~matrix[model.features.slices[block]].any(axis=0)
            variance[0] += unseen * self.level_variances[block]
        variance *= model.scale**2
        if self.overstated:
            variance[0] += self.overstated.hidden_variance(matrix)
        return variance

    def settled(self, at: Predictors, matrix: Array) -> Predictors:
        """The regressions within their limits, and with effects too small to show made null."""
        location, log_spread, null = map(np.clip, at[:3], *self.limits)
        if self.model.spike == "point":
            # Where τ² cannot be told from zero, the data cannot tell its effects from nulls. They
            # count as nulls by the likelihood ratio for τ² = 0, whose z-score is 1 / sd(log τ²).
            spread = self.model.parts.spread
            error = quadratic_forms(self.cov[spread, spread], matrix[self.model.shape_rows])
            shown = -np.expm1(-0.5 / np.maximum(error, 1e-300))
            null = np.logaddexp(null, np.log(np.maximum(1 - shown, 1e-300))) - np.log(shown)
        return at._replace(location=location, log_spread=log_spread, null=null)

    def base(self, family: Family, at: Predictors, variance: Array) -> Prior:
        """g₀, with the error in m and τ integrated out."""
        if len(self.ladder) > len(self.model.ladder):
            at = at._replace(tails=np.log(self.spreading @ np.exp(at.tails)))
        prior = self._spread_model.components(at)
        widened = self._widened(family, prior, variance)
        if self.at_zero == 0:
            return widened
        # Where m may be exactly zero so may the spike, and then the error in m is none of its own.
        spike = prior.log_weight[:1]
        shares = np.log([[self.at_zero], [1 - self.at_zero]])
        location = np.broadcast_to(widened.location, widened.spread.shape)
        return Prior(
            np.vstack([spike + shares, prior.log_weight[1:]]),
            np.vstack([np.zeros(spike.shape), location]),
            np.vstack([prior.spread[:1] + (variance[0] - variance[1]), widened.spread]),
        )

    def bump_components(
        self, family: Family, bumps: Bumps, at: Predictors, variance: Array
    ) -> Prior:
        """Bumps that move with m share its error. For the others it blurs only their weights."""
        if not bumps.absolute:
            return self._widened(family, bumps.components(self.model, at), variance)
        prior = bumps.components(self.model, at, variance[0] + self.unresolved / 2 * variance[1])
        return Prior(prior.log_weight, *family.long_tailed(prior.location, prior.spread)[:2])

    def _widened(self, family: Family, prior: Prior, variance: Array) -> Prior:
        """In the family's own terms, where a wider rate is a higher one; but error adds no mean."""
        spread = prior.spread + (variance[0] - variance[1])
        if self.model.spike == "point":  # an unseen level's nulls are still exact
            spread[0] = 0
        location = family.long_tailed(prior.location, spread)[0]
        spread += variance[1]
        if self.unresolved:
            least = self.unresolved * variance[1]
            spread += least * (least / (least + spread))
        return Prior(prior.log_weight, location, family.long_tailed(prior.location, spread)[1])

    def mixture(self, family: Family, at: Predictors, variance: Array) -> Prior:
        """g: the base, and then the bumps of each correction."""
        base = self.base(family, at, variance)
        if not self.corrections:
            return base
        count, shape = len(base.spread), base.spread.shape
        weights = [np.exp(base.log_weight) * max(1 - sum(c.share for c in self.corrections), 0)]
        locations, spreads = [np.broadcast_to(base.location, shape)], [base.spread]
        for correction in self.corrections:
            bumps = self.bump_components(family, correction.bumps, at, variance)
            log_weight = np.vstack([base.log_weight, bumps.log_weight])
            tilted = normalise(log_weight + correction.tilt(self.spikes, count))[0]
            tilted *= correction.share
            weights[0] += tilted[:count]
            weights.append(tilted[count:])
            locations.append(np.broadcast_to(bumps.location, bumps.log_weight.shape))
            spreads.append(np.broadcast_to(bumps.spread, bumps.log_weight.shape))
        return Prior(np.log(np.vstack(weights)), np.vstack(locations), np.vstack(spreads))
