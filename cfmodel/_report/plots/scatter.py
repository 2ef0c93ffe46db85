"""Plots with one point for each unit."""

from __future__ import annotations

from typing import Any

import numpy as np

from cfmodel._base.units import Array
from cfmodel._families.base import Family
from cfmodel._report.plots import canvas
from cfmodel._report.rows import is_skewed
from cfmodel._report.views.scatter import Ma, Score, Shrinkage

_LEAST_FOR_LOWESS = 10


def shrinkage(view: Shrinkage, family: Family, label: str, color: Any, ax: Any) -> Any:
    ax, seen, notes = canvas.open_axes(ax), ~np.isnan(view.raw), list(view.notes)
    if not family.link.signed:
        canvas.spread_out(ax, "xy", np.r_[view.raw, view.shrunk])
    raw, shrunk, noise = view.raw[seen], view.shrunk[seen], view.noise[seen]
    style = {"label": label, **canvas.dots(len(raw))}
    finite = noise[(noise > 0) & np.isfinite(noise)]
    low, high = np.quantile(finite, [0.01, 0.99]) if len(finite) else (1, 1)
    if color is None and high > low:
        from matplotlib.colors import LogNorm, Normalize

        # Yellow is always the noisy end: a large variance, but a small exposure.
        errors = family.sampling_variance(0.5, np.array([low, high]))
        points = ax.scatter(
            raw,
            shrunk,
            c=noise.clip(low, high),
            norm=(LogNorm if high > 10 * low else Normalize)(low, high),
            cmap="viridis" if errors[1] > errors[0] else "viridis_r",
            **style,
        )
        bar = ax.figure.colorbar(points, ax=ax, label=family.noise_name.capitalize(), aspect=30)
        bar.solids.set_alpha(1)
    else:
        ax.scatter(raw, shrunk, color=canvas.BLUE if color is None else color, **style)
    drawn = raw if seen.all() else np.r_[raw, view.shrunk, view.raw_range[0].min()]
    ends = [drawn.min(), drawn.max()]
    if not seen.all():
        faint = {"color": canvas.PALE, "linewidth": 0.5, "zorder": 0, "rasterized": True}
        ax.hlines(view.shrunk[~seen], *view.raw_range[:, ~seen].clip(*ends), **faint)
        notes.append(f"Grey lines span the possible raw values of {(~seen).sum():,} censored rows")
    ax.plot(ends, ends, **canvas.GUIDE)
    if view.reference is not None:
        ax.axvline(view.reference, **canvas.GUIDE)
        ax.axhline(view.reference, **canvas.GUIDE)
    return canvas.finish(ax, f"Raw {family.parameter}", f"Shrunken {family.parameter}", notes)


def ma(view: Ma, family: Family, ax: Any) -> Any:
    at, shrunk, hits = view.x, view.shrunk, view.hits
    ax, style = canvas.open_axes(ax), canvas.dots(len(at))
    if view.is_noise:
        canvas.spread_out(ax, "x", at)
    if not family.link.signed:
        canvas.spread_out(ax, "y", np.r_[view.raw, shrunk])
    ax.scatter(at, view.raw, color=canvas.PALE, label="Raw", **style)
    ax.scatter(at[~hits], shrunk[~hits], color=canvas.BLUE, label="Shrunken", **style)
    if view.reference is not None:
        ax.scatter(at[hits], shrunk[hits], color=canvas.RED, label=view.label, **style)
        ax.axhline(view.reference, **canvas.GUIDE)
    canvas.legend(ax, loc="best")
    return canvas.finish(ax, view.xlabel, family.parameter.capitalize(), view.notes)


def score(view: Score, label: str, color: Any, ax: Any) -> Any:
    ax, at, scores = canvas.open_axes(ax), view.x, view.score
    if view.is_noise:
        canvas.spread_out(ax, "x", at)
    if is_skewed(-scores):  # the carrier-adjusted score of a variance is a negated precision
        ax.set_yscale("symlog", linthresh=np.abs(scores[scores < 0]).min())
    elif scores.max(initial=0) > 0:
        ax.axhline(0, **canvas.GUIDE)
    style = {"label": label, **canvas.dots(len(at))}
    style["alpha"] *= 0.7
    ax.scatter(at, scores, color=canvas.BLUE if color is None else color, **style)
    if len(np.unique(at)) >= _LEAST_FOR_LOWESS:
        from matplotlib.patheffects import withStroke

        curve = _lowess(at, scores, ax)
        halo = [withStroke(linewidth=3.5, foreground="white")]
        ax.plot(*curve, color=canvas.RED if color is None else color, lw=2, path_effects=halo)
    return canvas.finish(ax, view.xlabel, "Score", view.notes)


def _lowess(x: Array, y: Array, ax: Any) -> tuple[Array, Array]:
    """Cleveland's smoother with R's defaults, along the axes as they are drawn."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    across, up = ax.xaxis.get_transform().transform(x), ax.yaxis.get_transform().transform(y)
    # statsmodels has absolute tolerances, so it gets numbers near 1.
    size = np.abs(up).max() or 1.0
    with np.errstate(all="ignore"):  # a window that holds only ties
        fitted = lowess(up / size, (across - across.min()) / np.ptp(across), delta=0.01)[:, 1]
    return np.sort(x), ax.yaxis.get_transform().inverted().transform(fitted * size)
