"""The fitted prior and marginal, over a histogram of the raw estimates."""

from __future__ import annotations

from typing import Any

import numpy as np

from cfmodel._base.units import Array
from cfmodel._report.plots import canvas
from cfmodel._report.views.prior import PriorView

_TALLEST_PRIOR = 3.0  # times the histogram, which a spike would otherwise flatten
_HEADROOM = 1.45  # for the legend


def draw(view: PriorView, ax: Any) -> Any:
    def widths(edges: Array) -> Array:
        return np.diff(np.log10(edges) if view.log else edges)

    edges, fine = view.edges, view.prior_edges
    observed, censored, marginal = np.array([view.observed, view.censored, view.marginal]) / widths(
        edges
    )
    prior = view.prior / widths(fine)
    ax = canvas.open_axes(ax)
    if view.log:
        ax.set_xscale("log")
    ax.stairs(observed, edges, fill=True, color=canvas.PALE, label="Raw estimates")
    if censored.any():
        hatch = {"hatch": "////", "edgecolor": "white", "facecolor": canvas.PALE, "linewidth": 0}
        ax.stairs(censored, edges, fill=True, label="Censored, as the fit spreads them", **hatch)
    line = {"baseline": None, "color": "black", "linewidth": 1.2}
    ax.stairs(marginal, edges, label="Raw estimates that the fit expects", **line)

    data = max(observed.max(), marginal.max())
    top = max(data, min(prior.max(), _TALLEST_PRIOR * data))
    label = "Prior of the true values"
    if view.atom is not None:
        label = f"Prior: the other {1 - view.atom_mass:.0%}"
        # A point mass has no density, so its arrow has no height to read.
        arrow = {"color": canvas.RED, "linewidth": 2, "marker": "^", "markevery": [1], "zorder": 3}
        exact = f"Prior: {view.atom_mass:.0%} exactly {view.atom:g}"
        ax.plot([view.atom] * 2, [0, 1.05 * top], label=exact, **arrow)
    if prior.max() > _HEADROOM * top:
        label += ", peak cut off"
    ax.plot((fine[1:] + fine[:-1]) / 2, prior, color=canvas.BLUE, linewidth=2, label=label)
    if view.reference is not None:
        ax.axvline(view.reference, **canvas.GUIDE)
    ax.set_ylim(0, _HEADROOM * top)
    canvas.legend(ax, loc="best", title="\n".join(view.notes) or None, title_fontsize="x-small")
    ylabel = "Density, per factor of 10" if view.log else "Density"
    return canvas.finish(ax, view.xlabel, ylabel)
