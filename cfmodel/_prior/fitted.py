"""The fitted prior: `PriorModel`'s mixture at any covariates, averaged over the error in it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import IS_NEW, Array, Units
from cfmodel._distributions.base import Distribution
from cfmodel._families.base import Family, Prior
from cfmodel._numerics.special import normalise, quadratic_forms
from cfmodel._prior.bumps import Bumps, Correction
from cfmodel._prior.error import PriorError, VarianceComponent
from cfmodel._prior.evidence import Evidence
from cfmodel._prior.model import REGRESSIONS, ModelMatrices, Predictors, PriorModel, shape_scores
from cfmodel._prior.null import Sides, null_posterior
from cfmodel._prior.stated_noise import Overstatement
from cfmodel._regression.matrix import ModelMatrix

# Rules for a standard normal. A fine lattice leaves a little of its variance to join its points.
_ONE_POINT = np.zeros(1), np.ones(1)
_THREE_POINTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
_LATTICE = (_POINTS := np.linspace(-3.85, 3.85, 15)), special.softmax(-0.5 * _POINTS**2)
_JOINING = (_POINTS[1] - _POINTS[0]) ** 2 / 4


class LocalPrior(NamedTuple):
    """The prior's parameters at some units, and how far each may be out."""

    at: Predictors
    error: Array  # Var m
    shared: Array  # the part of it that is not a group's own, in units of the squared scale
    hidden: Array | float  # the variance that overstated noise may hide
    unknown: Array | None = None  # (4, n): the variances in m, t, η and ζ of unknown effects


class PriorSample(NamedTuple):
    """A few units under the fitted prior."""

    units: Units
    local: LocalPrior
    prior: Prior
    posterior: Any  # a `Mixture`, unless the prior has a null

    @property
    def location(self) -> Array:
        return self.local.at.location


@dataclass(frozen=True)
class FittedPrior:
    model: PriorModel
    coefficients: Array
    error: PriorError
    limits: Array  # each regression stays between its two, however far x extrapolates
    variances: tuple[VarianceComponent, ...]  # of the units, and then of each grouping term
    # With groups, the sorted `fingerprints` of the fitted rows.
    members: Array = field(default_factory=lambda: np.zeros(0, dtype=np.uint64))
    at_zero: float = 0.0  # the posterior chance that the spike lies at exactly zero
    overstated: Overstatement | None = None
    corrections: tuple[Correction, ...] = ()
    sharpness: float = 1.0  # the information on m under g, over that under g₀, as format 3 held it
    zero_width: float = 2e-3  # the variance of the share at zero, over the spike's
    members_by_covariates: bool = False  # saved format 3 left them out of the fingerprints
    new_level_limit: float = np.inf  # an unknown effect takes t no higher

    @property
    def spikes(self) -> int:
        """How many of `uncorrected`'s first components make up the spike."""
        return 1 + (self.at_zero > 0)

    @cached_property
    def new_level(self) -> Array:
        """The variances of an unseen level's effects; (regressions, grouping terms)."""
        variances = np.zeros((len(REGRESSIONS), len(self.model.features.groups)))
        for each in self.variances[1:]:
            # A variance that rests on few levels gives t's tails, as wide as these.
            widened = each.sd**2 * (1 + min(each.relative_variance, 1))
            variances[REGRESSIONS.index(each.part), each.group] = widened
        return variances

    def parameters_at(
        self, family: Family, units: Units, designs: ModelMatrices | None = None
    ) -> LocalPrior:
        """The regressions at these units, with Var m. `for_update` adjusts them for fitted rows."""
        model, features, x = self.model, self.model.features, units.x
        designs = designs or model.designs(units)
        at = self.limited(model.predictors(self.coefficients, designs))
        error = shared = np.zeros(len(x))
        if model.free_location:
            shared, own = self.error.centre.variance_parts(designs.centre)
            error = model.scale**2 * (shared + own)
            at = at._replace(
                location=at.location + family.link_bias(at.location, model.scale**2 * own)
            )
        hidden = self.overstated.hidden_variance(designs.centre.dense) if self.overstated else 0.0
        if "side" in model.moved_by:
            block = model.among_shape("side")
            variance = quadratic_forms(self.error.shape.cov[block, block], designs.shape.dense)
            at = at._replace(side=_averaged_log_odds(at.side, variance))
        if not features.groups:
            return LocalPrior(at, error, shared, hidden)
        unknown = features.levels(x).unseen(self.new_level)
        for row, name in enumerate(model.shape_regressions if model.grouped_shape else (), 1):
            rows = shape_scores(model, designs.shape, {name: np.ones((1, len(x)))})
            unknown[row] += self.error.shape.factor.variances(rows.levels)
        return LocalPrior(at, error, shared, hidden, unknown)

    def limited(self, at: Predictors) -> Predictors:
        location, log_spread, odds, *side = map(np.clip, at.fitted, *self.limits)
        at = at._replace(side=side[0]) if side else at  # fits of formats 1 to 3 have no ζ
        return at._replace(location=location + at.offset, log_spread=log_spread, odds=odds)

    def is_member(self, units: Units) -> Array:
        """Which rows helped to fit their own group's effects."""
        marks = self.model.features.fingerprints(units, covariates=self.members_by_covariates)
        found = self.members[np.searchsorted(self.members[:-1], marks)] == marks
        return found & (units.extra.get(IS_NEW) != 1) if self.members_by_covariates else found

    def level_influence(self, shape: ModelMatrix, scores: dict[str, Array]) -> Array:
        """How far each unit has moved its own groups' effects on the shape; (regressions, n)."""
        model, factor, moves = self.model, self.error.shape.factor, []
        score, ones = shape_scores(model, shape, scores).levels, np.ones((1, shape.dense.shape[1]))
        for name in model.shape_regressions:
            own = shape_scores(model, shape, {name: ones}).levels
            moves.append((factor.variances(own + score) - factor.variances(own - score)) / 4)
        return np.array(moves)

    def for_update(
        self, family: Family, units: Units, local: LocalPrior
    ) -> tuple[LocalPrior, Array | None]:
        """The prior under which to update these units, and the error in m that comes after.

        A group's effects rest on its own few rows, which must not count twice. So a fitted row is
        updated given m, and then inherits its error. Its influence on the shape is removed.
        """
        if local.unknown is None:
            return local, None
        model, at, member = self.model, local.at, self.is_member(units)
        if model.grouped_shape and member.any():
            scores = Evidence(family, model, at, units, local.shared).scores
            at = at.less(*self.level_influence(model.designs(units).shape, scores) * member)
        return local._replace(at=at, error=local.error * ~member), local.error * member

    def posterior(self, family: Family, units: Units, local: LocalPrior) -> Any:
        """On the conjugate scale."""
        local, inherited = self.for_update(family, units, local)
        return self.updated(family, units, local, self.mixture(family, local), inherited)

    def updated(
        self,
        family: Family,
        units: Units,
        local: LocalPrior,
        prior: Prior,
        inherited: Array | None = None,
    ) -> Distribution:
        """The posterior under `prior`, which is the `mixture` at `local`."""
        if not self.model.has_null:
            return family.posterior(units, prior, inherited)
        null = family.conjugate(units.nulls(self.model.null))
        return null_posterior(family, units, prior, null, self.sides(family, units, local))

    def sides(self, family: Family, units: Units, local: LocalPrior) -> Sides | None:
        at = local.at
        if local.unknown is not None:
            at = at._replace(side=_averaged_log_odds(at.side, local.unknown[-1]))
        return self.model.sides(family, units, at)

    def prior(self, family: Family, units: Units, local: LocalPrior) -> Prior:
        """g as whole conjugates, which only come near it if it is cut at the null."""
        prior, sides = self.mixture(family, local), self.sides(family, units, local)
        return sides.traced(prior) if sides else prior

    def on(self, family: Family, units: Units, designs: ModelMatrices) -> PriorSample:
        local = self.parameters_at(family, units, designs)
        prior = self.mixture(family, local)
        posterior = self.posterior(family, units, local) if len(self.members) else None
        return PriorSample(
            units, local, prior, posterior or self.updated(family, units, local, prior)
        )

    def mixture(self, family: Family, local: LocalPrior) -> Prior:
        """g, averaged over the effects that are not known, but not yet cut at the null."""
        if local.unknown is None or not local.unknown.any():
            return self._corrected(family, local)
        at, (of_m, of_t, of_odds, _) = local.at, local.unknown
        at = at._replace(odds=_averaged_log_odds(at.odds, of_odds))
        # A wider normal is a mixture of normals already. Other components have shorter tails.
        joining = 1.0 if family.link.signed or not of_m.any() else _JOINING
        for_m = _ONE_POINT if joining == 1 else _LATTICE
        for_t = _THREE_POINTS if of_t.any() else _ONE_POINT
        local, parts = local._replace(error=local.error + joining * of_m), []
        for (m, m_weight), (t, t_weight) in product(
            zip(*for_m, strict=True), zip(*for_t, strict=True)
        ):
            location = at.location + m * np.sqrt((1 - joining) * of_m)
            location = location + family.link_bias(location, joining * of_m)
            log_spread = np.minimum(at.log_spread + t * np.sqrt(of_t), self.new_level_limit)
            moved = at._replace(location=location, log_spread=log_spread)
            log_weight, *components = self._corrected(family, local._replace(at=moved))
            parts.append(np.broadcast_arrays(log_weight + np.log(m_weight * t_weight), *components))
        return Prior(*map(np.vstack, zip(*parts, strict=True)))

    def uncorrected(self, family: Family, local: LocalPrior) -> Prior:
        """g₀, averaged over the error in m."""
        prior = self._over_nodes(local.at)
        widened = self.widened(family, prior, local)
        if self.at_zero == 0:
            return widened
        # Where m may be exactly zero so may the spike. Only null= makes it a point mass, though.
        spike = prior.log_weight[:1]
        shares = np.log([[self.at_zero], [1 - self.at_zero]])
        location = np.broadcast_to(widened.location, widened.spread.shape)
        return Prior(
            np.vstack([spike + shares, prior.log_weight[1:]]),
            np.vstack([np.zeros(spike.shape) + local.at.offset, location]),
            np.vstack([self.zero_width * prior.spread[:1] + local.hidden, widened.spread]),
        )

    def bump_components(self, family: Family, bumps: Bumps, local: LocalPrior) -> Prior:
        """Bumps that move with m share its error. For the others it widens only their weights."""
        centre_variance = local.error + local.hidden if bumps.absolute else 0.0
        prior = bumps.components(self.model, local.at, centre_variance)
        reach = 4 * family.link.reach
        if np.isfinite(reach):
            centre = self.model.centre + local.at.offset
            ends = centre - reach, centre + reach
            prior = prior._replace(location=np.clip(prior.location, *ends))
        if not bumps.absolute:
            return self.widened(family, prior, local)
        own = family.long_tailed(prior.location, prior.spread, self.model.extra_shape)
        return Prior(prior.log_weight, *own[:2])

    def widened(self, family: Family, prior: Prior, local: LocalPrior) -> Prior:
        """In the family's own terms, where a wider rate is a higher one; but error adds no mean."""
        extra = self.model.extra_shape
        location = family.long_tailed(prior.location, prior.spread, extra)[0]
        spread = prior.spread + (local.error + local.hidden)
        spread = family.long_tailed(prior.location, spread, extra)[1]
        if self.model.has_null:
            spread[0] = 0
        return Prior(prior.log_weight, location, spread)

    @cached_property
    def _pooled_scales(self) -> tuple[PriorModel, Array]:
        """The model with every node's cₖ, and the 0/1 matrix from each node's cₖ to those."""
        model, slabs = self.model, np.arange(len(self.model.slabs))
        half_steps = self.error.nodes.steps[:, None] + 2 * np.arange(len(model.tau_multiples))
        distinct, places = np.unique(half_steps, return_inverse=True)
        beyond = np.tile(len(distinct) + slabs, (len(half_steps), 1))
        places = np.hstack([places.reshape(half_steps.shape), beyond]).ravel()
        pooled = model.with_tau_multiples(
            (model.tau_multiples[1] / model.tau_multiples[0]) ** (distinct / 2)
        )
        return pooled, (np.arange(len(distinct) + len(slabs))[:, None] == places).astype(float)

    def _over_nodes(self, at: Predictors) -> Prior:
        """g₀. Only a fit saved in format 3 has nodes in τ, over which it is averaged."""
        nodes = self.error.nodes
        if len(nodes) == 1:
            return self.model.prior(at)
        (pooled, places), odds = self._pooled_scales, at.odds + nodes.odds[:, None]
        real = (nodes.weights[:, None] * special.expit(-odds))[:, None] * self.model.tails(at)
        weights = [nodes.weights @ special.expit(odds), places @ real.reshape(places.shape[1], -1)]
        return Prior(np.log(np.vstack(weights) + 1e-300), *pooled.conjugates(at))

    def _corrected(self, family: Family, local: LocalPrior) -> Prior:
        """g₀, and then the bumps of each correction."""
        base = self.uncorrected(family, local)
        if not self.corrections:
            return base
        count, shape = len(base.spread), base.spread.shape
        weights = [np.exp(base.log_weight) * max(1 - sum(c.share for c in self.corrections), 0)]
        locations, spreads = [np.broadcast_to(base.location, shape)], [base.spread]
        for correction in self.corrections:
            bumps = self.bump_components(family, correction.bumps, local)
            log_weight = np.vstack([base.log_weight, bumps.log_weight])
            tilted = normalise(log_weight + correction.tilt(self.spikes, count))[0]
            tilted *= correction.share
            weights[0] += tilted[:count]
            weights.append(tilted[count:])
            locations.append(np.broadcast_to(bumps.location, bumps.log_weight.shape))
            spreads.append(np.broadcast_to(bumps.spread, bumps.log_weight.shape))
        return Prior(np.log(np.vstack(weights) + 1e-300), np.vstack(locations), np.vstack(spreads))


def _averaged_log_odds(log_odds: Array, variance: Array) -> Array:
    """The logit of a chance's mean, when its logit has a normal error; exact for a probit."""
    return log_odds / np.sqrt(1 + np.pi / 8 * variance)
