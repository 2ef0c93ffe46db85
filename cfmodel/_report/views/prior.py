"""The fitted prior, and the distribution of raw estimates that it implies, beside the data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import constants, special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior, with_response
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._report.reference import reference_value
from cfmodel._report.rows import (
    fitted_prior,
    is_skewed,
    not_shown,
    range_ends,
    raw_estimates,
    shown_rows,
)
from cfmodel._tables import Table

_AVERAGED_UNITS = 500
_MOST_COMPONENTS = 3000  # over all those units
_PRIOR_BINS = 120
_TRIMMED = 0.005  # of the raw estimates, at each end


class PriorView(NamedTuple):
    """Shares of the units in each bin, which holds its upper edge. Each sums to at most 1."""

    edges: Array
    observed: Array
    censored: Array  # the part of `observed` from censored rows, as the fit spreads them
    marginal: Array
    prior_edges: Array
    prior: Array  # without the atom
    atom: float | None  # the value of an exact null
    atom_mass: float
    log: bool  # whether the bins are even in the logarithm
    reference: float | None
    xlabel: str
    notes: list[str]


def prior_view(fit: Fit, table: Table, reference: float | None = None) -> PriorView:
    value = None if reference is None else reference_value(fit, table, reference)
    shown, family = shown_rows(fit, table, exact=False), fit.family
    units = fit.screen.regularised(family, fit.prepared(shown.units))
    some = spaced(units)
    prior, null = _lighter(fitted_prior(fit, some), len(some)), fit.rule.null
    raw, hidden = raw_estimates(family, units), np.isnan(units.y)
    likely = raw
    if hidden.any():  # a censored range on a tiny exposure would stretch the axis for nothing
        least, most = (family.estimate(end) for end in range_ends(family, units.take(hidden)))
        mean = in_chunks(lambda chunk: fit.distribution(chunk).mean[None])(units.take(hidden))
        likely = np.r_[raw[~hidden], least, np.clip(mean[:, 0], least, most)]
    edges, log = _edges(family, likely, null)

    observed: Array = -np.diff((raw > edges[:, None]).mean(axis=1))
    censored = np.zeros(len(observed))
    if hidden.any():
        censored = hidden.mean() * _spread_censored(fit, spaced(units.take(hidden)), edges)
    marginal = np.diff(_raw_cdf(family, some, prior, edges).mean(axis=1))

    ends = np.clip(edges[[0, -1]], family.link.lowest, family.link.highest)
    fine = (np.geomspace if log else np.linspace)(ends[0], ends[1], _PRIOR_BINS + 1)
    each = family.prior_distribution(prior)
    below = np.array([each.cdf(np.full(len(some), edge)).mean() for edge in fine])
    mass = 0.0
    if null is not None:
        below -= each.atom(np.full(len(some), null)).mean() * (fine >= null)
        mass = float(fit.report.null_share)

    beyond = (raw <= edges[0]) | (raw > edges[-1])
    notes = shown.notes + ([not_shown(beyond, "beyond the axis")] if beyond.any() else [])
    shares = observed + censored, censored, marginal
    smooth, name = np.maximum(np.diff(below), 0), family.parameter.capitalize()
    return PriorView(edges, *shares, fine, smooth, null, mass, log, value, name, notes)


def spaced(units: Units, most: int = _AVERAGED_UNITS) -> Units:
    """Units at evenly spaced ranks of the noise, which shapes the marginal most."""
    count = min(len(units), most)
    order = np.lexsort((*units.x.T[:1], units.noise))
    return units.take(order[((np.arange(count) + 0.5) * len(units) / count).astype(int)])


def _lighter(prior: Prior, count: int) -> Prior:
    """A systematic sample of each unit's components, whose errors cancel in the average."""
    shape = np.broadcast_shapes(*map(np.shape, prior), (1, count))
    log_weight, location, spread = (np.broadcast_to(part, shape) for part in prior)
    if shape[0] <= (kept := _MOST_COMPONENTS // count):
        return Prior(log_weight, location, spread)
    levels = (np.arange(kept)[:, None] + (np.arange(1, count + 1) * constants.golden) % 1) / kept
    below = np.cumsum(special.softmax(log_weight, axis=0), axis=0)[:-1]
    chosen = (below[:, None] < levels).sum(axis=0), np.arange(count)
    return Prior(np.zeros(levels.shape), location[chosen], spread[chosen])


def _edges(family: Family, raw: Array, null: float | None) -> tuple[Array, bool]:
    count, link = int(np.clip(np.sqrt(len(raw)), 8, 50)), family.link
    low, high = (
        np.quantile(raw, _TRIMMED, method="lower"),
        np.quantile(raw, 1 - _TRIMMED, method="higher"),
    )
    if null is not None:
        low, high = min(low, null), max(high, null)
    if not link.signed and raw.min() > 0 and is_skewed(raw):
        return np.geomspace(low / 1.2, min(high * 1.2, link.highest), count + 1), True
    span = high - low or abs(high) or 1.0
    # Counts on one exposure lie on a lattice, and bins that ignored it would be striped.
    gaps = np.diff(np.unique(raw))
    step = gaps.min(initial=span)
    if not link.signed and span < 1000 * step and np.allclose(raw / step, np.round(raw / step)):
        width = np.ceil(span / count / step) * step
        return low - step / 2 + width * np.arange(np.floor(span / width + 1e-9) + 2), False
    # The first bin is open below, so it starts a little short of a raw rate of zero.
    first = max(low - span / count, link.lowest - 1e-9 * span)
    return np.linspace(first, min(high + span / count, link.highest), count + 1), False


def _cdf(family: Family, units: Units, prior: Prior, y: Array) -> Array:
    below = family.marginal_tails(with_response(units, y), prior, None)[0]
    return np.exp(special.log_softmax(prior.log_weight, axis=0) + below).sum(axis=0)


def _raw_cdf(family: Family, units: Units, prior: Prior, edges: Array) -> Array:
    """P(raw estimate ≤ edge), of shape (edges, n)."""
    per_response = family.estimate(with_response(units, np.ones(len(units))))
    # Rounding must not drop a count that lies on an edge.
    return np.array([_cdf(family, units, prior, e / per_response * (1 + 1e-14)) for e in edges])


def _spread_censored(fit: Fit, units: Units, edges: Array) -> Array:
    family, prior = fit.family, _lighter(fitted_prior(fit, units), len(units))
    least, greatest = range_ends(family, units)
    low, high = _cdf(family, units, prior, least.y - 1), _cdf(family, units, prior, greatest.y)
    within = np.diff(np.clip(_raw_cdf(family, units, prior, edges), low, high), axis=0)
    return (within / np.maximum(high - low, 1e-300)).mean(axis=1)
