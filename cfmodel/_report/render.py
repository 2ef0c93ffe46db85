"""Draw a figure with matplotlib, which is imported when the first one is drawn."""

from __future__ import annotations

from typing import Any

import numpy as np

from cfmodel._report.figure import GREY, PALE, ColourBar, Figure, Layer
from cfmodel.errors import DependencyError, OptionError

# A user's names are text, whatever $ or _ they hold.
_VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_NUMBERED = 8  # columns of cells; with more, they are too small to write in
_CROWD = 2000  # marks, beyond which a layer is rasterised to keep a PDF small


def render(figure: Figure, ax: Any) -> Any:
    """Draw on `ax`, or on a new figure's Axes, and return it."""
    listed = len(figure.rows) if figure.legend and not figure.columns else 0
    ax = _open_axes(ax, max(1.5 + 0.24 * listed, 2.5) if listed else 4.5)
    for set_scale, scale in ((ax.set_xscale, figure.xscale), (ax.set_yscale, figure.yscale)):
        if scale.name == "symlog":
            set_scale("symlog", linthresh=scale.threshold, linscale=0.5)
        elif scale.name == "log":
            set_scale("log")
    keyed = list(zip(*ax.get_legend_handles_labels(), strict=True))
    for layer in figure.layers:
        artist = _draw(ax, layer, figure.colour_bar)
        if layer.key is not None:
            artist.set_label(layer.key)
            keyed.append((artist, layer.key))
    _name_ticks(ax, figure)
    if figure.ylim:
        ax.set_ylim(figure.ylim)
    if figure.legend and keyed:
        _legend(ax, keyed, figure)
    if figure.title:
        ax.set_title(figure.title, size="medium", **_VERBATIM)
    ax.set_xlabel(figure.xlabel, **_VERBATIM)
    ax.set_ylabel(figure.ylabel, **_VERBATIM)
    _note(ax, "\n".join(figure.notes))
    return ax


def _open_axes(ax: Any, height: float) -> Any:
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


def _draw(ax: Any, layer: Layer, bar: ColourBar | None) -> Any:
    at, paint = layer.at, {"color": layer.colour, "alpha": layer.alpha}
    x, y = at.get("x", ()), at.get("y", ())
    pen = {**paint, "linewidth": layer.size, "linestyle": layer.dashes}
    many = {"rasterized": len(x) > _CROWD, "zorder": 1}
    match layer.kind:
        case "points" if bar and "z" in at:
            shades = {"c": at["z"], "alpha": layer.alpha, **_colour_map(bar, "viridis")}
            points = ax.scatter(x, y, 20 * layer.size**2, linewidths=0, **shades, **many)
            ax.figure.colorbar(points, ax=ax, label=bar.label, aspect=30).solids.set_alpha(1)
            return points
        case "points":
            return ax.scatter(x, y, 20 * layer.size**2, linewidths=0, **paint, **many)
        case "markers":
            return ax.plot(x, y, "o", markersize=4.5 * layer.size, **paint)[0]
        case "line":
            return ax.plot(x, y, **pen)[0]
        case "arrow":
            return ax.plot(x, y, marker="^", markevery=[1], **pen)[0]
        case "segments" if "xend" in at:
            return ax.hlines(y, x, at["xend"], **pen, **many)
        case "segments":
            return ax.vlines(x, y, at["yend"], **pen, **many)
        case "band":
            return ax.fill_between(x, y, at["yend"], linewidth=0, **paint)
        case "bars":
            return ax.stairs(at["yend"], np.r_[x, at["xend"][-1]], fill=True, **paint)
        case "horizontal":
            return ax.axhline(y[0], **pen)
        case "vertical":
            return ax.axvline(x[0], **pen)
        case "rug":
            return ax.vlines(x, 0, 0.025, transform=ax.get_xaxis_transform(), **pen)
        case "text":
            above = {"xytext": (0, 4), "textcoords": "offset points", "ha": "center"}
            for label, *point in zip(at["label"], x, y, strict=True):
                ax.annotate(label, point, size="small", **above, **paint, **_VERBATIM)
            return None
    assert bar
    width = np.count_nonzero(y == y[0])
    grid = {name: values.reshape(-1, width) for name, values in at.items()}
    return _surface(ax, bar, **grid) if layer.kind == "surface" else _cells(ax, bar, grid["z"])


def _colour_map(bar: ColourBar, name: str) -> dict[str, Any]:
    from matplotlib.colors import LogNorm, Normalize

    norm = (LogNorm if bar.log else Normalize)(bar.low, bar.high)
    return {"norm": norm, "cmap": name + "_r" * bar.reverse}


def _surface(ax: Any, bar: ColourBar, x: Any, y: Any, z: Any, margin: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    levels = MaxNLocator(14, symmetric=True).tick_values(bar.low, bar.high)
    filled = ax.contourf(x, y, z, levels, cmap="RdBu_r")
    ax.figure.colorbar(filled, ax=ax, label=bar.label, aspect=30)
    if (least := np.nanmin(excess := np.abs(z) - margin)) < 0:
        unsure = ax.contourf(x, y, excess, [least, 0], colors="none", hatches=["//"])
        unsure.set(edgecolor=PALE, linewidth=0)
        _note(ax, "Hatched where the band includes zero")


def _cells(ax: Any, bar: ColourBar, z: Any) -> None:
    image = ax.imshow(z, aspect="auto", **_colour_map(bar, "RdBu" if bar.low < 0 else "Blues"))
    ax.figure.colorbar(image, ax=ax, label=bar.label)
    if z.shape[1] <= _MOST_NUMBERED:
        for row, column in np.argwhere(~np.isnan(z)):
            ink = "white" if abs(z[row, column]) > 0.6 else "black"
            ax.text(column, row, f"{z[row, column]:.2f}", ha="center", va="center", c=ink, size=9)


def _name_ticks(ax: Any, figure: Figure) -> None:
    if not (count := len(figure.rows)):
        return
    points = 72 * ax.get_position().height * ax.figure.get_figheight()
    text = {"fontsize": np.clip(points / max(count, len(figure.columns)), 5, 10), **_VERBATIM}
    ax.set_yticks(range(count), figure.rows, **text)
    if figure.columns:
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(range(len(figure.columns)), figure.columns, **slant, **text)
    else:
        ax.set_ylim(count - 0.5 + figure.legend * (1 + count / 25), -0.6)  # a row for the legend


def _legend(ax: Any, keyed: list[tuple[Any, str]], figure: Figure) -> None:
    floor = 0.04 * len(figure.notes)
    place: dict[str, Any] = {"loc": "best", "bbox_to_anchor": (0, floor, 1, 1 - floor)}
    if figure.rows:
        place = {"loc": "lower right", "ncols": 2, "edgecolor": "none", "borderaxespad": 0.1}
    # The names are set afterwards, as matplotlib would hide one that starts with an underscore.
    artists, keys = zip(*keyed, strict=True)
    box = ax.legend(artists, ["key"] * len(keys), fontsize="small", **place)
    for handle, text, key in zip(box.legend_handles, box.get_texts(), keys, strict=True):
        text.set(text=key, **_VERBATIM)
        if hasattr(handle, "set_sizes"):  # legible, however faint the points are
            handle.set(sizes=[25], alpha=1)


def _note(ax: Any, text: str) -> None:
    if text:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 1}
        place = {"ha": "right", "va": "bottom", "transform": ax.transAxes}
        ax.text(0.99, 0.01, text, size="x-small", c=GREY, bbox=box, **place, **_VERBATIM)
