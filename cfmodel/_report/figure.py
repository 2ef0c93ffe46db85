"""A plot as data. `render.py` draws it with matplotlib, and R with base graphics or ggplot2."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cfmodel._base.units import Array

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, RED, GREY, PALE, BLACK = "#0072B2", "#D55E00", "#707070", "#C4C4C4", "#000000"
COLOURS = (BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", BLACK, "#882255", "#999933", GREY)


@dataclass(frozen=True)
class Layer:
    """Marks of one kind. The kind says which columns `at` has:

    - points, markers (a few, drawn on top), line and arrow: x and y
    - segments: x, y, and either xend or yend
    - band and bars: x, y and yend; bars adjoin, and have xend too
    - horizontal: y; vertical and rug: x; text: x, y and label
    - surface (with z's margin of error) and cells: x, y and z, on a grid where x varies fastest
    """

    kind: str
    at: dict[str, Any]
    colour: Any = BLUE
    key: str | None = None  # its name in the legend
    size: Array | float = 1.0
    alpha: float = 1.0
    dashes: str = "solid"


class Scale(NamedTuple):
    name: str = "linear"  # or "log", or "symlog", which is linear within `threshold` of zero
    threshold: float = 0.0


class ColourBar(NamedTuple):
    """What the column z means, in the layer that has one."""

    label: str
    low: float
    high: float
    log: bool = False
    reverse: bool = False


@dataclass(frozen=True)
class Figure:
    layers: list[Layer]
    xlabel: str
    ylabel: str
    title: str = ""
    notes: Sequence[str] = ()
    xscale: Scale = field(default_factory=Scale)
    yscale: Scale = field(default_factory=Scale)
    ylim: tuple[float, float] | None = None
    rows: Sequence[str] = ()  # names for y = 0, 1, ..., from the top
    columns: Sequence[str] = ()  # names for x = 0, 1, ...
    legend: bool = True
    colour_bar: ColourBar | None = None
    data: dict[str, Array] = field(default_factory=dict)  # the numbers, which R's plot() returns
    positions: Array | None = None  # of the drawn rows in the table; unknown for Dask


def dots(x: Array, y: Array, crowd: int | None = None, colour: Any = None, **style: Any) -> Layer:
    """Points that shrink and fade with the number of them in the figure."""
    root = np.sqrt((len(x) if crowd is None else crowd) + 1)
    own = {"size": np.sqrt(np.clip(22 / root, 0.2, 1.2)), "alpha": np.clip(40 / root, 0.5, 0.8)}
    return Layer("points", {"x": x, "y": y}, BLUE if colour is None else colour, **own | style)


def line(x: Any, y: Any, **style: Any) -> Layer:
    return Layer("line", {"x": np.asarray(x), "y": np.asarray(y)}, **style)


def guides(axis: str, *values: float | None) -> list[Layer]:
    """Dashed lines across the figure, at each of these values of "x" or "y" that is a number."""
    kind, style = "vertical" if axis == "x" else "horizontal", (GREY, None, 0.8, 1.0, "dashed")
    known = (at for at in values if at is not None and not np.isnan(at))
    return [Layer(kind, {axis: np.array([at])}, *style) for at in known]


def diagonal(values: Array) -> Layer:
    ends = [values.min(), values.max()]
    return line(ends, ends, colour=GREY, size=0.8, dashes="dashed")


def interval_layers(
    values: Array, y: Array, colour: str = BLUE, key: str | None = None, size: float = 1.0
) -> list[Layer]:
    """`values` has the rows estimate, lower and upper."""
    return [
        Layer("segments", {"x": values[1], "xend": values[2], "y": y}, colour, size=1.5 * size**2),
        Layer("markers", {"x": values[0], "y": y}, colour, key, size),
    ]


def is_skewed(values: Array) -> bool:
    """Whether values that are never negative would huddle at one end of a linear axis."""
    positive = values[values > 0]
    return bool(len(positive) and values.min() >= 0 and positive.max() > 10 * np.median(positive))


def scale_for(values: Array, signed: bool = False) -> Scale:
    """Skewed values get a log scale, which is linear near zero if any of them is zero."""
    values = values[np.isfinite(values)]
    if signed or not is_skewed(values):
        return Scale()
    if values.min() > 0:
        return Scale("log")
    return Scale("symlog", 10 ** np.floor(np.log10(np.quantile(values[values > 0], 0.02))))
