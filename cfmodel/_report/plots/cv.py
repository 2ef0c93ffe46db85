"""The cross-validation curves."""

from __future__ import annotations

from typing import Any

import numpy as np

from cfmodel._report.plots import canvas
from cfmodel._report.views.cv import Cv


def draw(view: Cv, ax: Any) -> Any:
    ax, notes = canvas.open_axes(ax), []
    ax.set_xscale("log")
    decades = np.log10(view.penalty)
    ax.set_xlim(10 ** np.floor(decades.min() - 0.1), 10 ** np.ceil(decades.max() + 0.1))
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    for place, name in enumerate(dict.fromkeys(view.curve)):
        own, color = view.curve == name, f"C{place}"
        points = view.penalty[own], view.loss[own]
        ax.plot(*points, "-o", markersize=3, color=color, label=name)
        if view.weight is not None:
            ax.scatter(*points, s=900 * view.weight[own], color=color, alpha=0.3, linewidths=0)
            notes = ["A disc's area is that candidate's weight in the fit"]
    penalty, loss, error = view.chosen
    mark = {"fmt": "o", "color": "black", "capsize": 3, "zorder": 3}
    ax.errorbar(penalty, loss, error, label=view.chosen_label, **mark)
    marked = [loss - error, loss + error]
    if view.baseline is not None:
        marked.append(view.baseline)
        ax.axhline(view.baseline, color="black", linewidth=1, label=view.baseline_label)
    # Small penalties can lose by orders of magnitude, which would flatten the part that matters.
    low, stiffest = min([view.loss.min(), *marked]), view.loss[view.penalty == view.penalty.max()]
    reach = max(stiffest.max(), np.median(view.loss), *marked) - low
    if reach > 0 and view.loss.max() > low + 3 * reach:
        ax.set_ylim(low - 0.25 * reach, low + 3 * reach)
    canvas.legend(ax, loc="best")
    return canvas.finish(ax, "Penalty λ", view.ylabel, notes)
