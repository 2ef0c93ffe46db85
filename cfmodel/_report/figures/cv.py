"""The cross-validation curves."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._methods.fit import Fit
from cfmodel._report.figure import BLACK, COLOURS, GREY, Figure, Layer, Scale, line
from cfmodel.errors import OptionError


def cv_figure(fit: Fit) -> Figure:
    table = pd.DataFrame(fit.report.cv)
    if table.empty or not np.isfinite(table["lambda"]).any():
        raise OptionError(
            "This fit chose no penalty by cross-validation, so it has no curve to plot. "
            "method='paper' has one, and so has the default method where it tries a correction."
        )
    finite, averaged = np.isfinite(table["lambda"]), "weight" in table
    tried, plain = table[finite].assign(curve=_curve_names), table[~finite]
    tried = pd.concat(part.sort_values("lambda") for _, part in tried.groupby("curve", sort=False))
    marked, name = tried["selected"], "most weight" if averaged else "chosen"
    if not marked.any():  # its error shows why no correction won
        marked, name = tried["cv"] == tried["cv"].min(), "best correction"
    penalty, loss, error = tried.loc[marked, ["lambda", "cv", "cv_se"]].iloc[0]
    names = {"curve": "curve", "lambda": "penalty", "cv": "loss", "weight": "weight"}
    data = {new: tried[old].to_numpy() for old, new in names.items() if old in tried}

    layers, notes, kept = [], [], [loss - error, loss + error]
    for (curve, own), colour in zip(tried.groupby("curve", sort=False), cycle(COLOURS)):
        layers.append(line(own["lambda"], own["cv"], colour=colour, key=str(curve), size=1.5))
        layers.append(Layer("markers", layers[-1].at, colour, size=0.6))
    if averaged:
        at = {"x": data["penalty"], "y": data["loss"]}
        layers.append(Layer("points", at, GREY, size=np.sqrt(45 * data["weight"]), alpha=0.3))
        notes.append("A disc's area is that candidate's weight in the fit")
    layers.append(line([penalty] * 2, kept, colour=BLACK, size=1.5))
    at = {"x": np.array([penalty]), "y": np.array([loss])}
    layers.append(Layer("markers", at, BLACK, f"{name} ± 1 se", 1.3))
    ylabel = "Leave-one-out loss"
    if len(plain):
        verdict = " (chosen)" if plain["selected"].any() else ""
        if averaged:
            verdict = f" (weight {plain['weight'].sum():.0%})"
        baseline = plain["cv"].to_numpy()[:1]
        layers.append(Layer("horizontal", {"y": baseline}, GREY, f"no correction{verdict}"))
        kept, ylabel = [*kept, *baseline], f"{ylabel}, less that with no correction"
    ylim = _loss_limits(data["penalty"], data["loss"], kept)
    return Figure(layers, "Penalty", ylabel, "", notes, Scale("log"), ylim=ylim, data=data)


def _loss_limits(penalty: Array, loss: Array, kept: list[float]) -> tuple[float, float] | None:
    """Small penalties can lose by orders of magnitude, and would flatten the part that matters."""
    low, stiffest = min(loss.min(), *kept), loss[penalty == penalty.max()]
    reach = max(stiffest.max(), np.median(loss), *kept) - low
    return (low - reach / 4, low + 3 * reach) if 0 < 3 * reach < loss.max() - low else None


def _curve_names(tried: pd.DataFrame) -> list[str]:
    if "frame" in tried:
        return [f"{frame} correction" for frame in tried["frame"]]
    size = "h" if "h" in tried else "width"  # "width" is in fits of saved format 1
    varying = tried.get("interactions", [False] * len(tried))
    return [
        f"{size} {value:g}" + (", with covariates" if flag else "")
        for value, flag in zip(tried[size], varying, strict=True)
    ]
