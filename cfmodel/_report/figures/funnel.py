"""Raw estimates against their precision, with the limits that the fitted prior implies.

Units with different covariates have different limits. Those drawn at each precision are for the
units of about that precision, taken together.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Prior
from cfmodel._methods.fit import Fit
from cfmodel._report.figure import BLACK, RED, Figure, dots, guides, line, scale_for
from cfmodel._report.figures.prior import spaced
from cfmodel._report.reference import given_reference
from cfmodel._report.residuals import log_mid_tails, normal_scores, z_scores
from cfmodel._report.rows import fitted_prior, shown_rows
from cfmodel._tables import Table
from cfmodel._tables.threads import CHUNK_ROWS

_INNER, _OUTER = 0.05, 0.002  # two-sided, as in Spiegelhalter (2005)
_LEVELS = np.array([_OUTER / 2, _INNER / 2, 0.5, 1 - _INNER / 2, 1 - _OUTER / 2])
_PAIRS = (1, _INNER, "#404040", "dashed"), (0, _OUTER, "#808080", "dotted")  # by row of _LEVELS
_PRECISIONS, _PER_BAND = 16, 8
_OFFSETS = np.array([0.3, 0.9, 0.5, 0.1, 0.7])  # one for each band of precision
_WINDOW = 0.25  # the sd of the weights, as a share of the units in order of precision
_DISTANCES = np.sinh(np.linspace(-4.2, 4.2, 41))  # from the centre, in rough sds


def funnel_figure(fit: Fit, table: Table, reference: float | None = None) -> Figure:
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
    limits = _limits(fit, units, noise)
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


def _limits(fit: Fit, units: Units, noises: Array) -> Array:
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
    units = spaced(units, 2000 if units.x.size or units.extra else 1)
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
