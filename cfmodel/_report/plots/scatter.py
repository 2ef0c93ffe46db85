"""Plots with one point for each unit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cfmodel._base.options import number
from cfmodel._base.units import Array
from cfmodel._report.plots import canvas
from cfmodel._report.plots.rows import Covariate, Shown, not_shown, shown_rows

if TYPE_CHECKING:
    from cfmodel._results.results import CfResults

_LEAST_FOR_LOWESS = 10


def shrinkage(results: CfResults, color: Any, ax: Any) -> Any:
    shown, family = shown_rows(results), results._fit.family
    raw, noise = family.estimate(shown.units), shown.units.noise
    shrunk = shown.pick(results.predict(shown.frame))
    ax = canvas.open_axes(ax)
    if family.positive:
        canvas.spread_out(ax, "xy", np.r_[raw, shrunk])
    style = {"label": results.method, **canvas.dots(len(raw))}
    finite = noise[(noise > 0) & np.isfinite(noise)]
    low, high = np.quantile(finite, [0.01, 0.99]) if len(finite) else (1, 1)
    if color is None and high > low:
        from matplotlib.colors import LogNorm, Normalize

        # Yellow is always the noisy end: a large variance, but a small exposure.
        errors = family.sampling_variance(1.0, np.array([low, high]))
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
    ends = [raw.min(), raw.max()]
    ax.plot(ends, ends, **canvas.GUIDE)
    return canvas.finish(ax, f"Raw {family.parameter}", f"Shrunken {family.parameter}", shown.notes)


def ma(results: CfResults, x: Any, svalue: float, ax: Any) -> Any:
    level = number("svalue", svalue, 0, 1)
    shown, family = shown_rows(results), results._fit.family
    covariate = shown.covariate(x)
    posterior = results.get_prediction(shown.frame)
    known, notes = _placeable(shown, covariate)
    at, raw = covariate.values[known], family.estimate(shown.units)[known]
    shrunk = shown.pick(posterior.predicted_mean)[known]
    hits = np.zeros(len(at), dtype=bool)
    if not family.positive:
        hits = shown.pick(posterior.svalue())[known] < level
    ax, style = canvas.open_axes(ax), canvas.dots(len(at))
    if covariate.is_noise:
        canvas.spread_out(ax, "x", at)
    if family.positive:
        canvas.spread_out(ax, "y", np.r_[raw, shrunk])
    ax.scatter(at, raw, color=canvas.PALE, label="Raw", **style)
    ax.scatter(at[~hits], shrunk[~hits], color=canvas.BLUE, label="Shrunken", **style)
    if not family.positive:
        label = f"Shrunken, s-value < {level:g} ({hits.sum():,})"
        ax.scatter(at[hits], shrunk[hits], color=canvas.RED, label=label, **style)
        if shrunk.min(initial=np.inf) <= 0 <= shrunk.max(initial=-np.inf):
            ax.axhline(0, **canvas.GUIDE)
    canvas.legend(ax, loc="best")
    return canvas.finish(ax, covariate.name, family.parameter.capitalize(), notes)


def score(results: CfResults, x: Any, color: Any, ax: Any) -> Any:
    shown = shown_rows(results, exact=False)
    covariate = shown.covariate(x)
    known, notes = _placeable(shown, covariate)
    at, scores = covariate.values[known], shown.pick(results.score_function(shown.frame))[known]
    ax = canvas.open_axes(ax)
    if covariate.is_noise:
        canvas.spread_out(ax, "x", at)
    if canvas.is_skewed(-scores):  # the carrier-adjusted score of a variance is a negated precision
        ax.set_yscale("symlog", linthresh=np.abs(scores[scores < 0]).min())
    elif scores.max(initial=0) > 0:
        ax.axhline(0, **canvas.GUIDE)
    style = {"label": results.method, **canvas.dots(len(at))}
    style["alpha"] *= 0.7
    ax.scatter(at, scores, color=canvas.BLUE if color is None else color, **style)
    if len(np.unique(at)) >= _LEAST_FOR_LOWESS:
        from matplotlib.patheffects import withStroke

        curve = _lowess(at, scores, ax)
        halo = [withStroke(linewidth=3.5, foreground="white")]
        ax.plot(*curve, color=canvas.RED if color is None else color, lw=2, path_effects=halo)
    return canvas.finish(ax, covariate.name, "Score", notes)


def _placeable(shown: Shown, covariate: Covariate) -> tuple[Array, list[str]]:
    known = np.isfinite(covariate.values)
    lost = [] if known.all() else [not_shown(~known, f"with no finite {covariate.name}")]
    return known, shown.notes + lost


def _lowess(x: Array, y: Array, ax: Any) -> tuple[Array, Array]:
    """Cleveland's smoother with R's defaults, along the axes as they are drawn."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    across, up = ax.xaxis.get_transform().transform(x), ax.yaxis.get_transform().transform(y)
    # statsmodels has absolute tolerances, so it gets numbers near 1.
    size = np.abs(up).max() or 1.0
    with np.errstate(all="ignore"):  # a window that holds only ties
        fitted = lowess(up / size, (across - across.min()) / np.ptp(across), delta=0.01)[:, 1]
    return np.sort(x), ax.yaxis.get_transform().inverted().transform(fitted * size)
