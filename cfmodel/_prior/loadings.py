"""How each unit's posterior moves with the error in the prior, for joint questions."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np

from cfmodel._base.links import Link
from cfmodel._base.shared import Loadings, RealEffect
from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution
from cfmodel._families.base import Family, Prior, Update
from cfmodel._numerics.special import dot, normalise
from cfmodel._prior.fitted import FittedPrior, LocalPrior
from cfmodel._prior.model import REGRESSIONS, shape_scores
from cfmodel._prior.null import Sides
from cfmodel._regression.matrix import ModelMatrix

_STEP = 1e-6
_NORMAL_POINTS, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)

_Quantity = Literal["mean", "variance", "odds"]  # the last is the log odds of not being null


class _Sensitivity:
    """A posterior's two moments, and their slopes in each component of its prior."""

    def __init__(
        self, family: Family, units: Units, prior: Prior, sides: Sides | None, scale: float
    ) -> None:
        self._family, self._units, self._sides, self._scale = family, units, sides, scale
        self._location, self._spread = prior.location, prior.spread
        self.update = (sides or family).update(units, prior.location, prior.spread)
        self._changes: dict[str, list[Array]] = {}
        self._weigh(self.update.loglik + prior.log_weight)

    def _weigh(self, log_joint: Array) -> None:
        self._log_joint, self.shares = log_joint, normalise(log_joint)[0]
        self.mean = dot(self.shares, self.update.mean)
        self._distance = self.update.mean - self.mean
        self._squares = self.update.variance + np.square(self._distance)
        self.variance = dot(self.shares, self._squares)

    def given_real(self) -> _Sensitivity:
        """The same without the first component, which is the null."""
        real, log_joint = copy(self), self._log_joint.copy()
        log_joint[0] = -np.inf
        real._weigh(log_joint)
        return real

    def by_weight(self, quantity: _Quantity) -> Array:
        """In the component's log weight. The odds are for `given_real` alone."""
        if quantity == "odds":
            return self.shares - np.eye(len(self.shares), 1)
        excess = self._distance if quantity == "mean" else self._squares - self.variance
        return self.shares * excess

    def by(self, parameter: Literal["centre", "spread", "side"], quantity: _Quantity) -> Array:
        """In the component's centre, its log variance, or the log odds of its upper side."""
        if parameter not in self._changes:
            pairs = zip(self._after_step(parameter)[:3], self.update[:3], strict=True)
            self._changes[parameter] = [there - here for there, here in pairs]
        loglik, mean, variance = self._changes[parameter]
        change = loglik * self.by_weight(quantity)
        if quantity == "mean":
            change += self.shares * mean
        elif quantity == "variance":
            change += self.shares * (variance + 2 * self._distance * mean)
        change /= _STEP * (self._scale if parameter == "centre" else 1)
        return change

    def _after_step(self, parameter: str) -> Update:
        location, spread, sides = self._location, self._spread, self._sides
        if parameter == "centre":
            location = location + self._scale * _STEP
        elif parameter == "spread":
            spread = spread * (1 + _STEP)
        elif sides:
            sides = replace(sides, log_odds=sides.log_odds + self._family.order * _STEP)
        return (sides or self._family).update(self._units, location, spread)


def loadings(fitted: FittedPrior, family: Family, units: Units) -> Loadings:
    """ℓᵢ = Rᵀ ∂E[θᵢ] / ∂β, where R Rᵀ = Cov β. So units i and j have the covariance ℓᵢ · ℓⱼ.

    R has columns for m given the shape, and columns for the shape. m moves with the latter, by
    `error.follow`. The slopes in the shape are those under g₀. The slope in m shifts every
    component of the whole prior, even those that do not follow m, since the data place those no
    better.
    """
    model, error, designs = fitted.model, fitted.error, fitted.model.designs(units)
    local, inherited = fitted.for_update(
        family, units, fitted.parameters_at(family, units, designs)
    )
    weights, components = model.weights(local.at), model.conjugates(local.at)
    if model.is_mixture:
        prior = fitted.widened(family, Prior(weights.log, *components), local)
        # τ scales a component's own variance, and not the error that widens it.
        own = components[1] / np.maximum(components[1] + local.error + local.hidden, 1e-300)
    else:
        prior, own = Prior(weights.log, *family.classical(*components)[:2]), np.ones(1)
    sides, groups = fitted.sides(family, units, local), model.features.groups
    whole = plain = _Sensitivity(family, units, prior, sides, model.scale)
    unknown = local.unknown is not None and local.unknown.any()
    if fitted.corrections or fitted.at_zero or len(error.nodes) > 1 or unknown:
        whole = _Sensitivity(family, units, fitted.mixture(family, local), sides, model.scale)

    @cache
    def updated() -> Distribution:
        if family.plain is family and not (model.has_null or groups):
            return family.mixture(whole.shares, whole.update.mean, whole.update.variance)
        return fitted.updated(family, units, local, fitted.mixture(family, local), inherited)

    def in_parts(posterior: _Sensitivity, quantity: _Quantity) -> dict[str, Array]:
        by_centre = posterior.by("centre", quantity) if model.free_location else None
        moved = model.chain(local.at, by_centre, posterior.by("spread", quantity) * own)
        if "side" in model.moved_by:
            moved["side"] = posterior.by("side", quantity)
        return model.by_part(weights, moved, posterior.by_weight(quantity))

    def in_shape_factors(parts: dict[str, Array], shape: ModelMatrix | None = None) -> Array:
        shape = shape or shape_scores(model, designs.shape, parts)
        slopes = error.shape_root.T @ error.shape.reduced(shape)
        if model.free_location:
            slopes += designs.centre.scaled(parts["location"][0]).predict(error.follow)
        return slopes

    parts, centre = in_parts(plain, "mean"), np.zeros(len(units))
    common = in_shape_factors(parts, shape := shape_scores(model, designs.shape, parts))
    if model.free_location:
        centre = parts["location"][0]
        if whole is not plain:
            centre = model.scale * whole.by("centre", "mean").sum(axis=0)
        root = error.centre_root / np.sqrt(fitted.sharpness)
        common = np.vstack([root.T @ (error.centre.reduced(designs.centre) * centre), common])
    variance, conjugate = dot(common, common), whole.variance
    levels, by_level = np.zeros((0, len(units)), dtype=np.int64), np.zeros((0, len(units)))
    if groups:
        levels, by_level = _of_levels(
            fitted, family.link, units, local, parts | {"location": centre}
        )
        variance += np.square(by_level * (levels < 0)).sum(axis=0)
        for normal, rows in ((error.centre, designs.centre.scaled(centre)), (error.shape, shape)):
            variance += normal.factor.variances(rows.levels) if normal.has_levels else 0
        conjugate = updated().variance
    # Scale ℓ so that ℓ · ℓ is at most the posterior variance, and is on the reported scale.
    reported = family.report(family.mixture.single(whole.mean, conjugate)).variance
    factor = reported / np.maximum(np.maximum(variance, conjugate), 1e-300)
    root = np.sqrt(factor)
    common *= root

    def of_log_variance() -> Array:
        return in_shape_factors(in_parts(plain, "variance")) / np.maximum(conjugate, 1e-300)

    def real_effect() -> RealEffect:
        real = plain.given_real()
        sd = np.sqrt(np.maximum(real.variance, 1e-300))
        odds, mean, variance = (
            in_shape_factors(in_parts(real, each)) for each in ("odds", "mean", "variance")
        )
        return RealEffect(real.mean, sd, np.array([odds, mean / sd, variance / (2 * sd**2)]))

    def posterior() -> Distribution:
        return family.report(updated(), None if model.null is None else units.nulls(model.null))

    found = Loadings(common, levels, by_level * root, variance * factor, of_log_variance)
    if not model.is_mixture:  # the linear method has an estimate of its own
        return found
    return found._replace(real_effect=real_effect if model.has_null else None, posterior=posterior)


def _of_levels(
    fitted: FittedPrior, link: Link, units: Units, local: LocalPrior, parts: dict[str, Array]
) -> tuple[Array, Array]:
    """The grouping terms' slots, in each regression that they act on."""
    model, (places, multipliers, terms) = fitted.model, fitted.model.features.levels(units.x)
    acting = [("location", 0)] * model.free_location
    acting += [
        (name, REGRESSIONS.index(name)) for name in model.shape_regressions
    ] * model.grouped_shape
    levels, weights = [], []
    for order, (name, row) in enumerate(acting):
        new = np.sqrt(fitted.new_level[row])[terms, None]
        if name == "location" and local.unknown is not None:
            new = new / model.scale * _beyond_tangent(link, local.at.location, local.unknown[0])
        # An unseen level's key is its own in each term and each regression.
        keys = (places * len(model.features.groups) - terms[:, None]) * len(REGRESSIONS) - row
        levels.append(np.where(places < 0, keys, places + order * model.features.level_count))
        weights.append(np.where(places < 0, new, 1) * multipliers * parts[name].ravel())
    return np.vstack(levels), np.vstack(weights)


def _beyond_tangent(link: Link, location: Array, variance: Array) -> Array | float:
    """The sd of the inverse link of a normal, over what its mean slope would give."""
    if link.signed or not variance.any():
        return 1.0
    sd, weights = np.sqrt(np.maximum(variance, 1e-6)), _NORMAL_WEIGHTS / _NORMAL_WEIGHTS.sum()
    at = location + sd * _NORMAL_POINTS[:, None]
    values = link.inverse(at)
    return np.sqrt(weights @ np.square(values - weights @ values)) / (
        sd * (weights @ link.slope(at))
    )
