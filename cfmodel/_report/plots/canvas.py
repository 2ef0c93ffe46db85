"""What the plots share: axes, colours, scales and text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cfmodel._base.units import Array
from cfmodel._report.rows import is_skewed
from cfmodel.errors import DependencyError, OptionError

BLUE, RED, GREY, PALE = "#20639b", "#d1495b", "#707070", "#c4c4c4"
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": "--"}
# A user's names are text, whatever $ or _ they hold.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


def open_axes(ax: Any, height: float = 4.5) -> Any:
    """`ax`, or a new figure's. Call it after every check, so that an error leaves no figure."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise DependencyError(
            'Plots need matplotlib. Install it with: pip install "cfmodel[plot]"'
        ) from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise OptionError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def finish(ax: Any, xlabel: str, ylabel: str, notes: Sequence[str] = ()) -> Any:
    ax.set_xlabel(xlabel, **VERBATIM)
    ax.set_ylabel(ylabel, **VERBATIM)
    if notes:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 1}
        place = {"ha": "right", "va": "bottom", "transform": ax.transAxes}
        ax.text(0.99, 0.01, "\n".join(notes), size="x-small", c=GREY, bbox=box, **place, **VERBATIM)
    return ax


def dots(count: int) -> dict[str, Any]:
    """Markers that shrink and fade as they crowd. A crowd is rasterised, to keep a PDF small."""
    return {
        "s": float(np.clip(450 / np.sqrt(count + 1), 4, 24)),
        "alpha": float(np.clip(40 / np.sqrt(count + 1), 0.5, 0.8)),
        "linewidths": 0,
        "rasterized": count > 2000,
    }


def legend(ax: Any, **options: Any) -> None:
    """A legend whose markers stay legible, however faint the points are."""
    for handle in ax.legend(fontsize="small", **options).legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set(sizes=[25], alpha=1)


def spread_out(ax: Any, axes: str, values: Array) -> None:
    """Put skewed values on a log scale, which is linear near zero if any of them is zero."""
    values = values[np.isfinite(values)]
    if not is_skewed(values):
        return
    least = 10 ** np.floor(np.log10(np.quantile(values[values > 0], 0.02)))
    for axis in axes:
        set_scale = getattr(ax, f"set_{axis}scale")
        if values.min() > 0:
            set_scale("log")
        else:
            set_scale("symlog", linthresh=least, linscale=0.5)
