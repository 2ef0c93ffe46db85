"""How each unit's posterior moves with the error in the prior, for joint questions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from cfmodel._base.links import Link
from cfmodel._base.shared import Loadings
from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior, Update
from cfmodel._numerics.special import dot, normalise
from cfmodel._prior.fitted import FittedPrior, LocalPrior
from cfmodel._prior.model import REGRESSIONS, shape_scores
from cfmodel._prior.null import Sides
from cfmodel._regression.matrix import ModelMatrix

_STEP = 1e-6
_NORMAL_POINTS, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


_Moment = Literal["mean", "variance"]


class _Sensitivity:
    """A posterior's two moments, and their slopes in each component of its prior."""

    def __init__(
        self, family: Family, units: Units, prior: Prior, sides: Sides | None, scale: float
    ) -> None:
        self._family, self._units, self._sides, self._scale = family, units, sides, scale
        self._location, self._spread = prior.location, prior.spread
        self._update = (sides or family).update(units, prior.location, prior.spread)
        self._moved: dict[str, Update] = {}
        self.shares = normalise(self._update.loglik + prior.log_weight)[0]
        self.mean = dot(self.shares, self._update.mean)
        self.variance = dot(self.shares, self._about_mean(self._update, "variance"))

    def by_weight(self, moment: _Moment) -> Array:
        return self.shares * self._excess(moment)

    def by(self, parameter: Literal["centre", "spread", "side"], moment: _Moment) -> Array:
        """In the component's centre, its log variance, or the log odds of its upper side."""
        if parameter not in self._moved:
            self._moved[parameter] = self._after_step(parameter)
        here, there = self._update, self._moved[parameter]
        change = (there.loglik - here.loglik) * self._excess(moment)
        change += self._about_mean(there, moment) - self._about_mean(here, moment)
        return change * (self.shares / (_STEP * (self._scale if parameter == "centre" else 1)))

    def _after_step(self, parameter: str) -> Update:
        location, spread, sides = self._location, self._spread, self._sides
        if parameter == "centre":
            location = location + self._scale * _STEP
        elif parameter == "spread":
            spread = spread * (1 + _STEP)
        elif sides:
            sides = replace(sides, log_odds=sides.log_odds + self._family.order * _STEP)
        return (sides or self._family).update(self._units, location, spread)

    def _about_mean(self, update: Update, moment: _Moment) -> Array:
        """Each component's E[θ - mean], or E[(θ - mean)²]."""
        distance = update.mean - self.mean
        return distance if moment == "mean" else update.variance + np.square(distance)

    def _excess(self, moment: _Moment) -> Array:
        own = self._about_mean(self._update, moment)
        return own if moment == "mean" else own - self.variance


class _Slopes(NamedTuple):
    centre: Array  # of the posterior mean in m, under the whole prior
    parts: Callable[[_Moment], dict[str, Array]]  # of a moment in each part, under g₀
    posterior: _Sensitivity


def loadings(fitted: FittedPrior, family: Family, units: Units) -> Loadings:
    """ℓᵢ = Rᵀ ∂E[θᵢ] / ∂β, where R Rᵀ = Cov β. So units i and j have the covariance ℓᵢ · ℓⱼ.

    R has columns for m given the shape, and columns for the shape. m moves with the latter, by
    `error.follow`. The slope in m shifts every component, even those that do not follow m, since
    the data place those no better.
    """
    model, error, designs = fitted.model, fitted.error, fitted.model.designs(units)
    place, inherited = fitted.for_update(
        family, units, fitted.parameters_at(family, units, designs)
    )
    centre, parts_of, posterior = _slopes(fitted, family, units, place)
    design, parts = designs.centre, parts_of("mean")

    def on_shape_factors(parts: dict[str, Array], shape: ModelMatrix) -> Array:
        common = error.shape_root.T @ error.shape.reduced(shape)
        if model.free_location:
            common += design.scaled(parts["location"][0]).predict(error.follow)
        return common

    common = on_shape_factors(parts, shape := shape_scores(model, designs.shape, parts))
    if model.free_location:
        root = error.centre_root / np.sqrt(fitted.sharpness)
        common = np.vstack([root.T @ (error.centre.reduced(design) * centre), common])
    variance = dot(common, common)
    levels, weights = np.zeros((0, len(units)), dtype=np.int64), np.zeros((0, len(units)))
    if model.features.groups:
        levels, weights = _of_levels(
            fitted, family.link, units, place, parts | {"location": centre}
        )
        variance += np.square(weights * (levels < 0)).sum(axis=0)
        for normal, rows in ((error.centre, design.scaled(centre)), (error.shape, shape)):
            variance += normal.factor.variances(rows.levels) if normal.has_levels else 0
    # Scale ℓ so that ℓ · ℓ is at most the posterior variance, and is on the reported scale.
    whole = (
        fitted.updated(family, units, place, fitted.mixture(family, place), inherited)
        if len(levels)
        else None
    )
    conjugate = whole.variance if whole else posterior.variance
    reported = family.report(family.mixture.single(posterior.mean, conjugate)).variance
    factor = reported / np.maximum(np.maximum(variance, conjugate), 1e-300)

    def of_log_variance() -> Array:
        parts = parts_of("variance")
        slopes = on_shape_factors(parts, shape_scores(model, designs.shape, parts))
        return slopes / np.maximum(conjugate, 1e-300)

    root = np.sqrt(factor)
    return Loadings(common * root, levels, weights * root, variance * factor, of_log_variance)


def _slopes(fitted: FittedPrior, family: Family, units: Units, place: LocalPrior) -> _Slopes:
    model, at = fitted.model, place.at
    weights, components = model.weights(at), model.conjugates(at)
    if model.is_mixture:
        prior = fitted.widened(family, Prior(weights.log, *components), place)
    else:
        prior = Prior(weights.log, *family.classical(*components)[:2])
    sides = fitted.sides(family, units, place)
    plain = _Sensitivity(family, units, prior, sides, model.scale)
    # τ scales a component's own variance, and not the error that widens it.
    own = components[1] / np.maximum(components[1] + place.error + place.hidden, 1e-300)

    @cache
    def parts(moment: _Moment) -> dict[str, Array]:
        by_centre = plain.by("centre", moment) if model.free_location else None
        by_spread = plain.by("spread", moment) * (own if model.is_mixture else 1)
        moved = model.chain(at, by_centre, by_spread)
        if sides and "side" in model.moved_by:
            moved["side"] = plain.by("side", moment)
        return model.by_part(weights, moved, plain.by_weight(moment))

    centre = parts("mean")["location"][0] if model.free_location else np.zeros(len(units))
    unknown = place.unknown is not None and place.unknown.any()
    if not (fitted.corrections or fitted.at_zero or len(fitted.error.nodes) > 1 or unknown):
        return _Slopes(centre, parts, plain)
    whole = _Sensitivity(family, units, fitted.mixture(family, place), sides, model.scale)
    if model.free_location:
        centre = model.scale * whole.by("centre", "mean").sum(axis=0)
    return _Slopes(centre, parts, whole)


def _of_levels(
    fitted: FittedPrior, link: Link, units: Units, place: LocalPrior, parts: dict[str, Array]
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
        if name == "location" and place.unknown is not None:
            new = new / model.scale * _beyond_tangent(link, place.at.location, place.unknown[0])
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
