"""The cross-validation curves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._methods.fit import Fit
from cfmodel.errors import OptionError


class Cv(NamedTuple):
    curve: Array  # the name of each point's curve; a curve's points are in order of penalty
    penalty: Array
    loss: Array
    weight: Array | None  # where the fit averages over its candidates
    chosen: tuple[float, float, float]  # a penalty, its loss and the standard error
    chosen_label: str
    baseline: float | None  # the loss with no correction
    baseline_label: str
    ylabel: str


def cv_view(fit: Fit) -> Cv:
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
    best = tried[marked].iloc[0]
    verdict = " (chosen)" if plain["selected"].any() else ""
    if averaged:
        verdict = f" (weight {plain['weight'].sum():.0%})"
    return Cv(
        tried["curve"].to_numpy(),
        tried["lambda"].to_numpy(),
        tried["cv"].to_numpy(),
        tried["weight"].to_numpy() if averaged else None,
        (float(best["lambda"]), float(best["cv"]), float(best["cv_se"])),
        f"{name} ± 1 se",
        float(plain["cv"].iloc[0]) if len(plain) else None,
        f"no correction{verdict}",
        "Leave-one-out loss" + (", less that with no correction" if len(plain) else ""),
    )


def _curve_names(tried: pd.DataFrame) -> list[str]:
    if "frame" in tried:
        return [f"{frame} correction" for frame in tried["frame"]]
    size = "h" if "h" in tried else "width"  # "width" is in fits of saved format 1
    varying = tried.get("interactions", [False] * len(tried))
    return [
        f"{size} {value:g}" + (", with covariates" if flag else "")
        for value, flag in zip(tried[size], varying, strict=True)
    ]
