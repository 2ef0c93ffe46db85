"""Figures with one point for each unit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.options import number
from cfmodel._base.units import Array, Units
from cfmodel._families.read_counts import DISPERSIONS, FromCounts
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._report.figure import (
    BLACK,
    PALE,
    RED,
    ColourBar,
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
from cfmodel._report.reference import given_reference, reference_name, reference_value, references
from cfmodel._report.rows import range_ends, shown_rows, shrunken_estimates
from cfmodel._tables import Table
from cfmodel._tables.svalues import attach_svalue
from cfmodel.errors import OptionError

_LEAST_FOR_LOWESS = 10
_MOST_JOINED = 50  # units whose raw and shrunken estimates are joined by a line
_LEAST_SVALUE = 1e-50


class Calls(NamedTuple):
    """The rows whose s-value, for an effect beyond `threshold`, is under `level`."""

    svalues: Array
    level: float
    threshold: float

    @property
    def hits(self) -> Array:
        return self.svalues < self.level

    @property
    def key(self) -> str:
        beyond = f" beyond ±{self.threshold:g}" if self.threshold else ""
        return f"s-value < {self.level:g}{beyond} ({self.hits.sum():,})"


def shrinkage_figure(
    fit: Fit, table: Table, reference: float | None = None, colour: Any = None
) -> Figure:
    value, shown, family = given_reference(fit, reference), shown_rows(fit, table), fit.family
    units, raw, shrunk = shown.units, shown.raw, shrunken_estimates(fit, shown.units)
    seen = ~np.isnan(raw)
    points = dots(raw[seen], shrunk[seen], colour=colour, key=fit.method)

    noise, bar = units.noise[seen], None
    finite = noise[(noise > 0) & np.isfinite(noise)]
    low, high = np.quantile(finite, [0.01, 0.99]) if len(finite) else (1, 1)
    if colour is None and high > low:
        # One end of the colours is always the noisy one: a large variance, but a small exposure.
        errors = family.sampling_variance(0.5, np.array([low, high]))
        name = family.noise_name.capitalize()
        bar = ColourBar(name, low, high, bool(high > 10 * low), bool(errors[1] < errors[0]))
        points = replace(points, at=points.at | {"z": noise.clip(low, high)})

    layers, scale = [points, diagonal(raw)], scale_for(np.r_[raw, shrunk], family.link.signed)
    if not seen.all():
        least, most = (family.estimate(end) for end in range_ends(family, units.take(~seen)))
        drawn = np.r_[raw[seen], shrunk, [] if scale.name == "log" else least]
        least, most = np.clip([least, most], drawn.min(), drawn.max())
        at = {"x": least, "xend": most, "y": shrunk[~seen]}
        layers = [Layer("segments", at, PALE, size=0.5), points, diagonal(drawn)]
        note = f"Grey lines span the possible raw values of {len(least):,} censored rows"
        shown = shown.noting(note)
    layers += guides("x", value) + guides("y", value)
    labels = f"Raw {family.parameter}", f"Shrunken {family.parameter}"
    return shown.figure(layers, *labels, xscale=scale, yscale=scale, legend=False, colour_bar=bar)


def ma_figure(
    fit: Fit,
    table: Table,
    x: Any = None,
    svalue: float = 0.005,
    reference: float | None = None,
    calls: Calls | None = None,
) -> Figure:
    """The highlighted units are those of `calls`, or else those that differ from the reference."""
    level, value = number("svalue", svalue, 0, 1), reference_value(fit, table, reference)
    (shown, covariate), family = shown_rows(fit, table).along(x), fit.family

    def columns(units: Units) -> Array:
        posterior, lfsr = fit.distribution(units), np.ones(len(units))
        if value is not None:
            lfsr = np.minimum(*posterior.tails(references(units, value)))
        return np.array([posterior.mean, lfsr])

    # The s-values are the whole frame's, as in summary_frame, with the rows that are not drawn.
    every, positions = table.read(shown.frame)
    frame = attach_svalue(pd.DataFrame(in_chunks(columns)(every), positions, ["mean", "lfsr"]))
    shrunk, svalues = frame.loc[shown.positions, ["mean", "svalue"]].to_numpy().T
    hits, key = svalues < level, None
    if calls:
        hits, key = calls.hits[shown.rows], calls.key
    elif value is not None:
        key = f"Differs from {reference_name(fit, value)}, {Calls(svalues, level, 0).key}"

    at, raw = covariate.values, shown.raw
    if np.isnan(raw).any():
        shown = shown.noting(f"{np.isnan(raw).sum():,} censored rows have no raw estimate")
    layers = [
        dots(at, raw, colour=PALE, key="Raw"),
        dots(at[~hits], shrunk[~hits], len(at), key="Shrunken"),
    ]
    if key:
        layers.append(dots(at[hits], shrunk[hits], len(at), colour=RED, key=key))
    if len(at) <= _MOST_JOINED:
        layers.insert(0, Layer("segments", {"x": at, "y": raw, "yend": shrunk}, PALE))
    xscale = scale_for(at, not covariate.is_noise)
    yscale = scale_for(np.r_[raw, shrunk], family.link.signed)
    labels = covariate.name, family.parameter.capitalize()
    return shown.figure(layers + guides("y", value), *labels, xscale=xscale, yscale=yscale)


def score_figure(fit: Fit, table: Table, x: Any = None, colour: Any = None) -> Figure:
    shown, covariate = shown_rows(fit, table, exact=False).along(x)
    at, scores = covariate.values, in_chunks(lambda u: fit.scores(u)[:1])(shown.units)[:, 0]
    points = dots(at, scores, colour=colour, key=fit.method)
    layers = [replace(points, alpha=0.7 * points.alpha)]
    xscale, yscale = scale_for(at, not covariate.is_noise), Scale()
    if is_skewed(-scores):  # the carrier-adjusted score of a variance is a negated precision
        yscale = Scale("symlog", np.abs(scores[scores < 0]).min() / 10)
    elif scores.max(initial=0) > 0:
        layers += guides("y", 0)
    if len(np.unique(at)) >= _LEAST_FOR_LOWESS:
        curve = _lowess(at, scores, xscale, yscale)
        layers.append(line(*curve, colour="white", size=3.5))  # a halo, to stand out from the dots
        layers.append(line(*curve, colour=RED if colour is None else colour, size=2))
    return shown.figure(layers, covariate.name, "Score", xscale=xscale, yscale=yscale, legend=False)


def _lowess(x: Array, y: Array, xscale: Scale, yscale: Scale) -> tuple[Array, Array]:
    """Cleveland's smoother with R's defaults, along the axes much as they are drawn."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    def drawn(values: Array, scale: Scale) -> Array:
        if scale.name == "symlog":
            return np.arcsinh(values / scale.threshold)
        return np.log(values) if scale.name == "log" else values

    across, up = drawn(x, xscale), drawn(y, yscale)
    # statsmodels has absolute tolerances, so it gets numbers near 1.
    size = np.abs(up).max() or 1.0
    with np.errstate(all="ignore"):  # a window that holds only ties
        fitted = lowess(up / size, (across - across.min()) / np.ptp(across), delta=0.01)[:, 1]
    fitted *= size
    return np.sort(x), yscale.threshold * np.sinh(fitted) if yscale.name == "symlog" else fitted


def volcano_figure(fit: Fit, shrunk: Array, calls: Calls, named: dict[int, str]) -> Figure:
    """`shrunk` has a value for every row, and `named` the names to write, by their rows."""
    x, y, hits = shrunk, -np.log10(np.maximum(calls.svalues, _LEAST_SVALUE)), calls.hits
    notes, count = [], int(np.isfinite(y).sum())
    if (calls.svalues < _LEAST_SVALUE).any():
        notes.append(f"S-values under {_LEAST_SVALUE:g} are drawn there")
    if lost := [name for row, name in named.items() if np.isnan(y[row])]:
        notes.append(f"No estimate for {', '.join(lost)}")
    rows = [row for row in named if not np.isnan(y[row])]
    at = {"x": x[rows], "y": y[rows]}
    null = np.nan if isinstance(fit.rule.null, str) else fit.rule.null or 0.0
    layers = [
        dots(x[~hits], y[~hits], count),
        dots(x[hits], y[hits], count, colour=RED, key=calls.key),
        *guides("x", *{null - calls.threshold, null + calls.threshold}),
        Layer("markers", at, BLACK, size=0.8),
        Layer("text", at | {"label": np.array([named[row] for row in rows], dtype=object)}, BLACK),
    ]
    return Figure(layers, f"Shrunken {fit.family.parameter}", "-log10 s-value", notes=notes)


def dispersions_figure(fit: Fit, table: Table) -> Figure:
    if not isinstance(fit.variant, FromCounts):
        raise OptionError("Only a fit from read counts has dispersions. Use fit_fold_changes.")
    frame = table.frame[["expr", *DISPERSIONS]].dropna().sort_values("expr", kind="stable")
    expr, raw, trend, shrunk = frame.to_numpy().T
    mean, log = np.exp(expr), Scale("log")
    layers = [
        dots(mean, raw, colour=PALE, key="The gene's own"),
        dots(mean, shrunk, key="Posterior median"),
        line(mean, trend, colour=RED, key="The prior's mode", size=1.5),
    ]
    data = {"mean": mean, "raw": raw, "trend": trend, "shrunk": shrunk}
    return Figure(layers, "Mean normalised count", "Dispersion", xscale=log, yscale=log, data=data)
