"""The fitted prior, and the distribution of raw estimates that it implies, beside the data."""

from __future__ import annotations

import numpy as np
from scipy import constants, special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior, with_response
from cfmodel._methods.fit import Fit
from cfmodel._numerics.special import floored_log
from cfmodel._report.figure import (
    BLACK,
    PALE,
    RED,
    Figure,
    Layer,
    Scale,
    diagonal,
    dots,
    guides,
    is_skewed,
    line,
)
from cfmodel._report.reference import given_reference
from cfmodel._report.residuals import normal_scores
from cfmodel._report.rows import fitted_prior, not_shown, range_ends, shown_rows, shrunken_estimates
from cfmodel._tables import Table
from cfmodel._tables.threads import CHUNK_ROWS

_AVERAGED_UNITS = 500
_MOST_COMPONENTS = 3000  # over all those units
_PRIOR_BINS = 120
_TALLEST_PRIOR = 3.0  # times the histogram, which a spike would otherwise flatten
_HEADROOM = 1.45  # for the legend
_TRIMMED = 0.005  # of the raw estimates, at each end


def prior_figure(fit: Fit, table: Table, reference: float | None = None) -> Figure:
    value, shown = given_reference(fit, reference), shown_rows(fit, table, exact=False)
    family, units = fit.family, shown.regularised
    some = spaced(units)
    prior, null = _lighter(fitted_prior(fit, some)), fit.rule.null
    null = None if isinstance(null, str) else null  # nulls that differ are drawn with the rest
    raw, hidden = shown.raw, np.isnan(units.y)
    likely = raw
    if hidden.any():  # a censored range on a tiny exposure would stretch the axis for nothing
        least, most = (family.estimate(end) for end in range_ends(family, units.take(hidden)))
        mean = shrunken_estimates(fit, units.take(hidden))
        likely = np.r_[raw[~hidden], least, np.clip(mean, least, most)]
    edges, log = _edges(family, likely, null)

    observed: Array = -np.diff((raw > edges[:, None]).mean(axis=1))
    censored = np.zeros(len(observed))
    if hidden.any():
        censored = hidden.mean() * _spread_censored(fit, spaced(units.take(hidden)), edges)
    marginal = np.diff(_raw_cdf(family, some, prior, edges).mean(axis=1))

    ends = np.clip(edges[[0, -1]], family.link.lowest, family.link.highest)
    fine = (np.geomspace if log else np.linspace)(ends[0], ends[1], _PRIOR_BINS + 1)
    drawn = special.softmax(prior.log_weight, axis=0) * ((prior.spread > 0) | (null is None))
    each = family.prior_distribution(prior._replace(log_weight=floored_log(drawn)))
    below = np.array([(drawn.sum(axis=0) * each.cdf(np.full(len(some), x))).mean() for x in fine])

    def density(shares: Array, edges: Array) -> Array:
        return shares / np.diff(np.log10(edges) if log else edges)

    def bars(shares: Array, colour: str, key: str) -> Layer:
        at = {"x": edges[:-1], "xend": edges[1:], "y": 0 * shares, "yend": density(shares, edges)}
        return Layer("bars", at, colour, key)

    observed = observed + censored
    layers = [bars(observed, PALE, "Raw estimates")]
    if censored.any():
        layers.append(bars(censored, "#9A9A9A", "Censored, as the fit spreads them"))
    steps = edges.repeat(2)[1:-1], density(marginal, edges).repeat(2)
    layers.append(line(*steps, colour=BLACK, key="Raw estimates that the fit expects", size=1.2))
    curve, key = density(np.maximum(np.diff(below), 0), fine), "Prior of the true values"
    tallest = density(np.maximum(observed, marginal), edges).max()
    top = np.clip(curve.max(), tallest, _TALLEST_PRIOR * tallest)
    if null is not None:
        # A point mass has no density, so its arrow has no height to read.
        mass, at = fit.report.null_share, {"x": np.full(2, null), "y": np.array([0, 1.05 * top])}
        layers.append(Layer("arrow", at, RED, f"Prior: {mass:.0%} exactly {null:g}", 2))
        key = f"Prior: the other {1 - mass:.0%}"
    if curve.max() > _HEADROOM * top:
        key += ", peak cut off"
    layers.append(line((fine[1:] + fine[:-1]) / 2, curve, key=key, size=2))
    beyond = (raw <= edges[0]) | (raw > edges[-1])
    return Figure(
        layers + guides("x", value),
        family.parameter.capitalize(),
        "Density, per factor of 10" if log else "Density",
        notes=shown.notes + ([not_shown(beyond, "beyond the axis")] if beyond.any() else []),
        xscale=Scale("log" if log else "linear"),
        ylim=(0, _HEADROOM * top),
        # Shares of the units in each bin, which holds its upper edge.
        data={"left": edges[:-1], "right": edges[1:], "observed": observed, "marginal": marginal},
    )


def qq_figure(fit: Fit, table: Table) -> Figure:
    """Quantile residuals (Dunn and Smyth 1996), with a pointwise 95% band."""
    shown, family = shown_rows(fit, table, exact=False), fit.family
    # A stream of its own, as simulated data often come from the same seed.
    rng, parts = np.random.default_rng(fit.seed).spawn(1)[0], []
    for units in shown.regularised.blocks(CHUNK_ROWS):
        prior = fitted_prior(fit, units)
        weights = special.log_softmax(prior.log_weight, axis=0)
        tails = family.marginal_tails(units, prior, rng)
        below, above = (special.logsumexp(weights + tail, 0) for tail in tails)
        parts.append(normal_scores(below, above))
    residuals = np.sort(np.concatenate(parts))
    count = len(residuals)
    expected = special.ndtri((np.arange(count) + 0.5) / count)
    knots = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 100)))
    lower, upper = special.ndtri(special.betaincinv(knots + 1, count - knots, [[0.025], [0.975]]))
    layers = [
        Layer("band", {"x": expected[knots], "y": lower, "yend": upper}, PALE, alpha=0.6),
        diagonal(expected),
        dots(expected, residuals, min(count, 1000), key=fit.method),
    ]
    labels = "Normal quantile", "Standardised residual"
    data = {"expected": expected, "residual": residuals}
    return Figure(layers, *labels, notes=shown.notes, legend=False, data=data)


def spaced(units: Units, most: int = _AVERAGED_UNITS) -> Units:
    """Units at evenly spaced ranks of the noise, which shapes the marginal most."""
    count = min(len(units), most)
    order = np.lexsort((*units.x.T[:1], units.noise))
    return units.take(order[((np.arange(count) + 0.5) * len(units) / count).astype(int)])


def _lighter(prior: Prior) -> Prior:
    """A systematic sample of each unit's components, whose errors cancel in the average."""
    (log_weight, location, spread), (components, count) = prior, prior.spread.shape
    if components <= (kept := _MOST_COMPONENTS // count):
        return prior
    levels = (np.arange(kept)[:, None] + (np.arange(1, count + 1) * constants.golden) % 1) / kept
    below = np.cumsum(special.softmax(log_weight, axis=0), axis=0)[:-1]
    chosen = (below[:, None] < levels).sum(axis=0), np.arange(count)
    return Prior(np.zeros(levels.shape), location[chosen], spread[chosen])


def _edges(family: Family, raw: Array, null: float | None) -> tuple[Array, bool]:
    count, link = int(np.clip(np.sqrt(len(raw)), 8, 50)), family.link
    low = np.quantile(raw, _TRIMMED, method="lower")
    high = np.quantile(raw, 1 - _TRIMMED, method="higher")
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
    family, prior = fit.family, _lighter(fitted_prior(fit, units))
    least, greatest = range_ends(family, units)
    low, high = _cdf(family, units, prior, least.y - 1), _cdf(family, units, prior, greatest.y)
    within = np.diff(np.clip(_raw_cdf(family, units, prior, edges), low, high), axis=0)
    return (within / np.maximum(high - low, 1e-300)).mean(axis=1)
