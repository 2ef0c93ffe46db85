"""The cross-validation curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cfmodel._report.plots import canvas
from cfmodel.errors import OptionError

if TYPE_CHECKING:
    from cfmodel._results.results import CfResults


def curves(results: CfResults, ax: Any) -> Any:
    table = results.cv_results
    if table.empty or not np.isfinite(table["lambda"]).any():
        raise OptionError(
            "This fit chose no penalty by cross-validation, so it has no curve to plot. "
            "method='paper' has one, and so has the default method where it has enough rows to "
            "try a correction."
        )
    ax, tried = canvas.open_axes(ax), table[np.isfinite(table["lambda"])]
    ax.set_xscale("log")
    size = "h" if "h" in tried else "width"
    tried = tried.assign(interactions=tried.get("interactions", False))
    sizes = list(tried[size].unique())
    for (value, varying), curve in tried.groupby([size, "interactions"], sort=False):
        curve = curve.sort_values("lambda")
        ax.plot(
            curve["lambda"].to_numpy(),
            curve["cv"].to_numpy(),
            "--." if varying else "-o",
            markersize=6 if varying else 3,
            color=f"C{sizes.index(value)}",
            label=f"{size} {value:g}" + (", with covariates" if varying else ""),
        )
    chosen, uncorrected = table[table["selected"]].iloc[0], table[np.isinf(table["lambda"])]
    if np.isfinite(chosen["lambda"]):
        mark = {"fmt": "o", "color": "black", "capsize": 3, "zorder": 3}
        ax.errorbar(chosen["lambda"], chosen["cv"], chosen["cv_se"], label="chosen ± 1 se", **mark)
    for _, row in uncorrected.iterrows():
        label = "no correction" + (
            " (chosen: no gain is large and sure)" if row["selected"] else ""
        )
        ax.axhline(row["cv"], color="black", linewidth=1, label=label)
    # Small penalties can lose by orders of magnitude, which would flatten the part that matters.
    low = min(table["cv"].min(), chosen["cv"] - chosen["cv_se"])
    stiffest = tried.loc[tried["lambda"] == tried["lambda"].max(), "cv"].max()
    reach = max(stiffest, tried["cv"].median(), chosen["cv"] + chosen["cv_se"]) - low
    if reach > 0 and table["cv"].max() > low + 3 * reach:
        ax.set_ylim(low - 0.15 * reach, low + 3 * reach)
    canvas.legend(ax, loc="best")
    change = ", less the anchor's" if len(uncorrected) else ""
    return canvas.finish(ax, "Penalty λ", f"Leave-one-out loss{change}")
