"""How each unit's posterior mean moves with the error in the prior, for joint questions."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cfmodel._base.links import Link
from cfmodel._base.shared import Loadings
from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior, Update
from cfmodel._numerics.special import dot, normalise
from cfmodel._prior.fitted import FittedPrior, LocalPrior
from cfmodel._prior.model import REGRESSIONS, shape_scores
from cfmodel._prior.null import Sides

_STEP = 1e-6
_NORMAL_POINTS, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


class _Response:
    """The posterior mean under a prior, and its slopes in each component's parameters."""

    def __init__(self, family: Family, units: Units, prior: Prior, sides: Sides | None) -> None:
        self._family, self._units, self._prior, self._sides = family, units, prior, sides
        self._update = update = self._updated(prior.location, prior.spread, sides)
        self.shares = normalise(update.loglik + prior.log_weight)[0]
        self.mean = dot(self.shares, update.mean)
        self._distance = update.mean - self.mean
        self.variance = dot(self.shares, update.variance + np.square(self._distance))

    def by_weight(self) -> Array:
        return self.shares * self._distance

    def by_centre(self, scale: float) -> Array:
        return self._change(self._prior.location + scale * _STEP, self._prior.spread) / scale

    def by_spread(self) -> Array:
        return self._change(self._prior.location, self._prior.spread * (1 + _STEP))

    def by_side(self, sides: Sides) -> Array:
        moved = replace(sides, log_odds=sides.log_odds + self._family.order * _STEP)
        return self._change(self._prior.location, self._prior.spread, moved)

    def _updated(self, location: Array, spread: Array, sides: Sides | None) -> Update:
        return (sides or self._family).update(self._units, location, spread)

    def _change(self, location: Array, spread: Array, sides: Sides | None = None) -> Array:
        here, there = self._update, self._updated(location, spread, sides or self._sides)
        change = (there.loglik - here.loglik) * self._distance + (there.mean - here.mean)
        return change * (self.shares / _STEP)


class _Slopes(NamedTuple):
    """Of the posterior mean."""

    centre: Array  # in m, under the whole prior
    parts: dict[str, Array]  # in each part, under g₀
    posterior: _Response


def loadings(fitted: FittedPrior, family: Family, units: Units) -> Loadings:
    model, error, designs = fitted.model, fitted.error, fitted.model.designs(units)
    place, inherited = fitted.seen_from(family, units, fitted.place(family, units, designs))
    centre, parts, posterior = _slopes(fitted, family, units, place)
    design, shape = designs.centre, shape_scores(model, designs.shape, parts)
    common = error.shape_root.T @ error.shape.reduced(shape)
    if model.free_location:
        common += design.scaled(parts["location"][0]).predict(error.follow)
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
    # A first-order slope may claim more than there is. Then change to the reported scale.
    whole = (
        fitted.updated(family, units, place, fitted.mixture(family, place), inherited)
        if len(levels)
        else None
    )
    conjugate = whole.variance if whole else posterior.variance
    reported = family.report(family.mixture.single(posterior.mean, conjugate)).variance
    factor = reported / np.maximum(np.maximum(variance, conjugate), 1e-300)
    return Loadings(common * np.sqrt(factor), levels, weights * np.sqrt(factor), variance * factor)


def _slopes(fitted: FittedPrior, family: Family, units: Units, place: LocalPrior) -> _Slopes:
    model, at = fitted.model, place.at
    weights, components = model.weights(at), model.conjugates(at)
    if model.is_mixture:
        prior = fitted.widened(family, Prior(weights.log, *components), place)
    else:
        prior = Prior(weights.log, *family.classical(*components)[:2])
    sides = fitted.sides(family, units, place)
    plain = _Response(family, units, prior, sides)
    by_centre = plain.by_centre(model.scale) if model.free_location else None
    # τ scales a component's own variance, and not the error that widens it.
    own = components[1] / np.maximum(components[1] + place.error + place.hidden, 1e-300)
    moved = model.chain(at, by_centre, plain.by_spread() * (own if model.is_mixture else 1))
    if sides and "side" in model.moved_by:
        moved["side"] = plain.by_side(sides)
    parts = model.by_part(weights, moved, plain.by_weight())
    centre = parts["location"][0] if model.free_location else np.zeros(len(units))
    unknown = place.unknown is not None and place.unknown.any()
    if not (fitted.corrections or fitted.at_zero or len(fitted.error.nodes) > 1 or unknown):
        return _Slopes(centre, parts, plain)
    whole = _Response(family, units, fitted.mixture(family, place), sides)
    if model.free_location:
        centre = model.scale * whole.by_centre(model.scale).sum(axis=0)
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
