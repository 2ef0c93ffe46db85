"""The fitted prior, and the distribution of raw estimates that it implies, beside the data."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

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
    scale_for,
)
from cfmodel._report.reference import given_reference
from cfmodel._report.residuals import log_mid_tails, normal_scores, z_scores
from cfmodel._report.rows import fitted_prior, not_shown, range_ends, shown_rows, shrunken_estimates
from cfmodel._tables import Table
from cfmodel._tables.threads import CHUNK_ROWS

_AVERAGED_UNITS = 500
_MOST_COMPONENTS = 3000  # over all those units
_PRIOR_BINS = 120
_TALLEST_PRIOR = 3.0  # times the histogram, which a spike would otherwise flatten
_HEADROOM = 1.45  # for the legend
_TRIMMED = 0.005  # of the raw estimates, at each end

# The funnel
_INNER, _OUTER = 0.05, 0.002  # two-sided, as in Spiegelhalter (2005)
_LEVELS = np.array([_OUTER / 2, _INNER / 2, 0.5, 1 - _INNER / 2, 1 - _OUTER / 2])
_PAIRS = (1, _INNER, "#404040", "dashed"), (0, _OUTER, "#808080", "dotted")  # by row of _LEVELS
_PRECISIONS, _PER_BAND = 16, 8
_OFFSETS = np.array([0.3, 0.9, 0.5, 0.1, 0.7])  # one for each band of precision
_WINDOW = 0.25  # the sd of the weights, as a share of the units in order of precision
_DISTANCES = np.sinh(np.linspace(-4.2, 4.2, 41))  # from the centre, in rough sds


def prior_figure(fit: Fit, table: Table, reference: float | None = None) -> Figure:
    value, shown = given_reference(fit, reference), shown_rows(fit, table, exact=False)
    family, units = fit.family, shown.regularised
    some = _spaced(units)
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
        censored = hidden.mean() * _spread_censored(fit, _spaced(units.take(hidden)), edges)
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


def _spaced(units: Units, most: int = _AVERAGED_UNITS) -> Units:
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


def funnel_figure(fit: Fit, table: Table, reference: float | None = None) -> Figure:
    """Raw estimates against their precision, with limits for the units of about that precision."""
    value, shown = given_reference(fit, reference), shown_rows(fit, table, exact=False)
    family, units = fit.family, shown.regularised
    fitted_prior(fit, first := units.take(slice(1)))
    held_out = fit.rule.held_out_prior(family, first) is not None
    chunks = shown.units.blocks(CHUNK_ROWS)
    z = np.concatenate([z_scores(fit, chunk, held_out=held_out) for chunk in chunks])
    low, high = units.noise.min() / 1.1, units.noise.max() * 1.1
    noise = np.geomspace(low, high, _PRECISIONS)
    if np.isfinite(family.link.highest):  # trials are whole
        noise = np.unique(np.maximum(noise.round(), 1))
    seen, power = ~np.isnan(units.y), -0.5 if family.link.signed else 1
    shown = shown.without(~seen, "with a censored count")
    if table.design.terms:
        shown = shown.noting("The limits average over the covariates; p-values use each unit's own")
    precision, raw = units.noise[seen] ** power, family.estimate(units)[seen]
    limits = _funnel_limits(fit, units, noise)
    unusual = np.abs(z[seen]) > -special.ndtri(_OUTER / 2)

    at = noise**power
    layers = [dots(precision[~unusual], raw[~unusual], len(raw))]
    layers.append(line(at, limits[2], colour=BLACK, key="Median"))
    for row, alpha, colour, dashes in _PAIRS:
        limit = partial(line, at, colour=colour, dashes=dashes)
        layers.append(limit(limits[row], key=f"{100 * (1 - alpha):g}% limits"))
        layers.append(limit(limits[-1 - row]))
    if unusual.any():
        style = {"colour": RED, "key": f"p < {_OUTER:g}", "alpha": 1}
        layers.append(dots(precision[unusual], raw[unusual], min(len(raw), 1000), **style))
    yscale, ylim = scale_for(raw, family.link.signed), None
    if yscale.name == "linear" and np.ptp(limits) > 3 * (span := np.ptp(raw)) > 0:
        # The limits of the least precise units must not squash the data.
        low = np.clip(limits.min(), raw.min() - span, raw.min())
        high = np.clip(limits.max(), raw.max(), raw.max() + span)
        ylim = low - span / 20, high + span / 20
    return shown.figure(
        layers + guides("y", value),
        "Precision (1 / standard error)" if family.link.signed else family.noise_name.capitalize(),
        f"Raw {family.parameter}",
        xscale=scale_for(precision),
        yscale=yscale,
        ylim=ylim,
        data={"precision": precision, "raw": raw, "unusual": unusual},
    )


def _funnel_limits(fit: Fit, units: Units, noises: Array) -> Array:
    some = _typical(fit, units)
    prior, count = fitted_prior(fit, some), len(some)

    def rank(noise: Array) -> Array:
        below = np.searchsorted(some.noise, noise)
        return (below + np.searchsorted(some.noise, noise, "right")) / (2 * count)

    limits = []
    for noise in noises:
        weights = special.log_softmax(-0.5 * np.square((rank(some.noise) - rank(noise)) / _WINDOW))
        responses = _responses(fit, noise)
        rows = np.tile(np.arange(count), len(responses))
        cases = replace(some.take(rows), y=responses.repeat(count), noise=np.full(len(rows), noise))
        each = Prior(*(part[:, rows] for part in prior))
        tails = log_mid_tails(fit.family, cases, each).reshape(2, -1, count)
        scores = np.maximum.accumulate(normal_scores(*special.logsumexp(tails + weights, axis=2)))
        raw = fit.family.estimate(cases.take(slice(None, None, count)))
        limits.append(np.interp(special.ndtri(_LEVELS), scores.clip(-40, 40), raw))
    return np.transpose(limits)


def _typical(fit: Fit, units: Units) -> Units:
    """A few units in order of precision, spread evenly over it and over their priors' centres."""
    units = _spaced(units, 2000 if units.x.size or units.extra else 1)
    if len(units) <= _PER_BAND * len(_OFFSETS):
        return units
    centre = fit.family.prior_distribution(fitted_prior(fit, units)).mean
    chosen = []
    bands = np.array_split(np.arange(len(units)), len(_OFFSETS))
    for band, offset in zip(bands, _OFFSETS, strict=True):
        places = ((np.arange(_PER_BAND) + offset) * len(band) / _PER_BAND).astype(int)
        chosen.append(band[np.argsort(centre[band], kind="stable")[places]])
    return units.take(np.sort(np.concatenate(chosen)))


def _responses(fit: Fit, noise: float) -> Array:
    """Values of y at this noise, which reach well beyond the limits."""
    family, link, screen = fit.family, fit.family.link, fit.screen
    centre = link.inverse(screen.centre)
    variance = family.sampling_variance(centre, np.array([noise]))[0]
    sd = np.sqrt(variance + screen.scale**2 * link.slope(screen.centre) ** 2)
    if family.discrete:
        return np.unique(np.round(np.clip(centre + sd * _DISTANCES, 0, link.highest) * noise))
    moves = np.clip(_DISTANCES * sd / link.slope(screen.centre), -link.reach, link.reach)
    return link.inverse(screen.centre + moves)
