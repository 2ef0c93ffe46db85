"""The anchor's gradients and curvatures, as sums over units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cfmodel._anchor.prior import Anchor, Surface
from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family
from cfmodel._numerics.special import normalise


class Influence(NamedTuple):
    """Each unit's share of the gradients and curvatures."""

    surface: Surface
    location: Array
    information: Array  # for the location, were the unit's component known
    lost_information: Array  # because it is not
    shape: Array  # (len(anchor.shape), n)
    shape_root: Array  # its outer products make the curvature
    spread_matrix: Array


class Totals(NamedTuple):
    count: Any
    location_gradient: Any
    location_curvature: Any
    lost_share: Any
    shape_gradient: Any
    shape_curvature: Any
    spread_pull: Any  # the gradient in τ² itself, as it bends the likelihood in log τ²
    largest_doubts: list[float]  # lists add by joining


def influence(
    family: Family, anchor: Anchor, units: Units, matrix: Array, adjust: bool
) -> Influence:
    """With `adjust`, allow for the error in m as REML does, and for sparse counts as Firth does."""
    surface = anchor.surface(matrix, units.noise)
    log_weights, locations, spreads = anchor.components(surface)
    slopes = family.slopes(units, locations, spreads)
    loglik, by_spread = slopes.loglik + log_weights, slopes.log_spread
    by_location = slopes.location
    if adjust:
        leverage = np.minimum(surface.doubt * slopes.information, 1)
        leverage *= 0.5
        loglik -= leverage
        if family.discrete:
            by_location = by_location + leverage * slopes.information_slope
        leverage *= spreads
        leverage *= slopes.information
        by_spread += leverage
    if anchor.extra_shape:  # the chain rule through `components`
        by_spread += anchor.extra_shape * spreads * (by_location - by_spread)
    shares, _ = normalise(loglik)

    def average(values: Array, count: int = len(shares)) -> Array:
        return np.einsum("kn,kn->n", shares[:count], values[:count])

    location = average(by_location)
    spread_matrix = anchor.spread_matrix(matrix, units.noise)
    mode, weights = anchor.mode_part, np.exp(surface.log_weights)
    own = len(anchor.mode.rungs) if anchor.mode else 0
    shape = np.empty((mode.stop + len(weights), len(units)))
    by_log_spread = average(by_spread, len(anchor.scales) + own)
    np.multiply(spread_matrix, by_log_spread, out=shape[: mode.start])
    if anchor.mode:
        share, expected = shares[:own].sum(axis=0), np.exp(log_weights[:own]).sum(axis=0)
        by_offset = average(anchor.mode.rungs * by_location[:own], own)
        by_odds = (share - expected) * spread_matrix[: len(anchor.spread)]
        shape[mode] = np.vstack([by_offset, average(by_spread, own), by_odds])
        shape[mode.stop :] = shares[own:] - weights * (1 - share)
    else:
        np.subtract(shares, weights, out=shape[mode.stop :])
    shape_root = shape
    if len(shares) == 1:  # Fisher's information is known, and steadier than outer products
        root = np.sqrt(0.5) * spreads[0] * slopes.information[0]
        shape_root = np.vstack([spread_matrix * root, shape[-1:]])
    lost = average(np.square(by_location - location))
    return Influence(
        surface, location, average(slopes.information), lost, shape, shape_root, spread_matrix
    )


def totals(family: Family, anchor: Anchor, units: Units, matrix: Array, adjust: bool) -> Totals:
    unit = influence(family, anchor, units, matrix, adjust)
    weighted = matrix * np.sqrt(unit.information)
    return Totals(
        len(units),
        matrix @ unit.location,
        weighted @ weighted.T,
        np.minimum(unit.lost_information / np.maximum(unit.information, 1e-300), 5).sum(),
        unit.shape.sum(axis=1),
        unit.shape_root @ unit.shape_root.T,
        unit.shape[: len(unit.spread_matrix)] @ unit.spread_matrix.T,
        [float(unit.surface.doubt.max(initial=0))],
    )
