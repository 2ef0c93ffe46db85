"""The models that format 2 files hold, frozen so that those files keep their answers.

This prior folds all of its error into each unit's mixture, by formulas that today's does not have,
so it cannot answer joint questions. Nothing but the schema imports it. Do not improve it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Prior
from cfmodel._methods.linear import Regressing
from cfmodel._methods.rule import Predictor, Rule
from cfmodel._numerics.special import normalise, quadratic_forms
from cfmodel._prior.bumps import Bumps, Correction
from cfmodel._prior.model import Predictors, PriorModel
from cfmodel._prior.stated_noise import Overstatement


@dataclass(frozen=True)
class FittedPrior:
    model: PriorModel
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

    def __post_init__(self) -> None:
        # A mixture that has lost a component still runs, so trying the fit out would not show it.
        slabs = len(self.model.slabs)
        if self.spreading.shape != (
            len(self.ladder) + slabs,
            len(self.model.tau_multiples) + slabs,
        ):
            raise ValueError("The prior's scales and weights differ in number.")

    def at(self, x: Array) -> tuple[Predictors, Array]:
        """The prior's parameters, and two rows: what widens every component, and Var m alone."""
        designs = self.model.matrices(x)
        at, matrix = self.model.predictors(self.coefficients, designs), designs.centre.dense
        return self._settled(at, matrix), self._variance(matrix)

    def mixture(self, family: Family, at: Predictors, variance: Array) -> Prior:
        base = self._base(family, at, variance)
        if not self.corrections:
            return base
        count, shape, spikes = len(base.spread), base.spread.shape, 1 + (self.at_zero > 0)
        own = np.exp(base.log_weight) * max(1 - sum(c.share for c in self.corrections), 0)
        parts = []
        for correction in self.corrections:
            bumps = self._bumps(family, correction.bumps, at, variance)
            log_weight = np.vstack([base.log_weight, bumps.log_weight])
            tilted = normalise(log_weight + correction.tilt(spikes, count))[0] * correction.share
            own += tilted[:count]
            parts.append(np.broadcast_arrays(tilted[count:], bumps.location, bumps.spread))
        first = own, np.broadcast_to(base.location, shape), base.spread
        weight, location, spread = map(np.vstack, zip(first, *parts, strict=True))
        return Prior(np.log(weight), location, spread)

    def _variance(self, matrix: Array) -> Array:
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

    def _settled(self, at: Predictors, matrix: Array) -> Predictors:
        """The regressions within their limits, and with effects too small to show made null."""
        location, log_spread, odds = map(np.clip, at[:3], *self.limits)
        if self.model.has_null:
            spread = self.model.parts.spread
            error = quadratic_forms(self.cov[spread, spread], matrix[self.model.shape_rows])
            shown = -np.expm1(-0.5 / np.maximum(error, 1e-300))
            odds = np.logaddexp(odds, np.log(np.maximum(1 - shown, 1e-300))) - np.log(shown)
        return at._replace(location=location, log_spread=log_spread, odds=odds)

    def _base(self, family: Family, at: Predictors, variance: Array) -> Prior:
        log_weight = self.model.weights(at).log
        if len(self.ladder) > len(self.model.tau_multiples):
            tails = np.log(self.spreading @ self.model.tails(at)) - np.logaddexp(0, at.odds)
            log_weight = np.vstack([log_weight[:1], tails])
        model = self.model.with_tau_multiples(self.ladder) if self.model.is_mixture else self.model
        prior = Prior(log_weight, *model.conjugates(at))
        widened = self._widened(family, prior, variance)
        if self.at_zero == 0:
            return widened
        shares = np.log([[self.at_zero], [1 - self.at_zero]])
        location = np.broadcast_to(widened.location, widened.spread.shape)
        return Prior(
            np.vstack([log_weight[:1] + shares, log_weight[1:]]),
            np.vstack([np.zeros(len(at.odds)), location]),
            np.vstack([prior.spread[:1] + (variance[0] - variance[1]), widened.spread]),
        )

    def _bumps(self, family: Family, bumps: Bumps, at: Predictors, variance: Array) -> Prior:
        if not bumps.absolute:
            return self._widened(family, bumps.components(self.model, at), variance)
        prior = bumps.components(self.model, at, variance[0] + self.unresolved / 2 * variance[1])
        return Prior(
            prior.log_weight,
            *family.long_tailed(prior.location, prior.spread, self.model.extra_shape)[:2],
        )

    def _widened(self, family: Family, prior: Prior, variance: Array) -> Prior:
        spread = prior.spread + (variance[0] - variance[1])
        if self.model.has_null:  # an unseen level's nulls are still exact
            spread[0] = 0
        location = family.long_tailed(prior.location, spread, self.model.extra_shape)[0]
        spread += variance[1]
        if self.unresolved:
            least = self.unresolved * variance[1]
            spread += least * (least / (least + spread))
        return Prior(
            prior.log_weight,
            location,
            family.long_tailed(prior.location, spread, self.model.extra_shape)[1],
        )


@dataclass(frozen=True)
class PriorRule(Rule):
    fitted: FittedPrior

    @property
    def null(self) -> float | None:
        return self.fitted.model.centre if self.fitted.model.has_null else None

    def prior(self, family: Family, units: Units) -> Prior:
        return self.fitted.mixture(family, *self.fitted.at(units.x))

    def base(self, family: Family, units: Units) -> Mixture:
        return family.posterior(units, self.prior(family, units))

    def without_error(self) -> Rule:
        return PriorRule(replace(self.fitted, cov=np.zeros_like(self.fitted.cov)))

    def predictors(self, term: int) -> dict[str, Predictor]:
        fitted, model, found = self.fitted, self.fitted.model, {}
        for name, part, rows, unit in (
            ("location", model.parts.location, np.arange(len(model.features)), model.scale),
            ("spread", model.parts.spread, model.shape_rows, 1.0),
            ("null", model.parts.odds, model.shape_rows, 1.0),
        ):
            inside = np.flatnonzero(np.isin(rows, model.features.rows_of(term)))
            if len(inside) == 0 or part.stop == part.start:
                continue

            def matrix(x: Array, rows: Array = rows[inside]) -> Array:
                return model.features.matrix(x)[rows]

            own = part.start + inside
            cov = unit**2 * fitted.cov[np.ix_(own, own)]
            found[name] = Predictor(matrix, unit * fitted.coefficients[own], cov)
        return found


@dataclass(frozen=True)
class LinearRule(Regressing, PriorRule):
    known: float

    def regression(self, family: Family, units: Units) -> tuple[Array, Array, Array, Array]:
        at, (variance, _) = self.fitted.at(units.x)
        spread, known = self.fitted.model.sds(at.log_spread) ** 2, np.minimum(variance, self.known)
        return at.location, spread, known, variance - known
