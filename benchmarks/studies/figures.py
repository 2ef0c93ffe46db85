"""The paper's three figures: a column for each scenario, with means and quartile bars along w."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .metrics import ALPHA, METRICS
from .scenarios import STUDIES

# Okabe and Ito's colours, with markers so that print in grey can be read too.
STYLES = {
    "anchored": ("#D55E00", "o"),
    "paper": ("#0072B2", "s"),
    "linear": ("#009E73", "^"),
    "deconv": ("#CC79A7", "v"),
    "ebcf": ("#E69F00", "D"),
    "mle": ("#888888", "x"),
}
POINT_ONLY = ("deconv", "ebcf")  # the paper compares no intervals of theirs


class Row(NamedTuple):
    metric: str
    n: int = 300


FIGURES = {
    "simulation_gaussian": ("gaussian", (Row("weighted_mse"), Row("interval_score"))),
    "simulation_intervals": ("gaussian", (Row("coverage"), Row("length"))),
    "simulation_counts": ("poisson", (Row("scaled_mse"), Row("scaled_mse", 600))),
}


def draw_figures(results: pd.DataFrame, folder: Path) -> list[Path]:
    paths = [folder / f"{name}.png" for name in FIGURES]
    for path in paths:
        canvas = FigureCanvasAgg(build_figure(results, path.stem))
        canvas.draw()
        # A palette makes the file less than half the size.
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        image.quantize(256).save(path, optimize=True)
    return paths


def build_figure(results: pd.DataFrame, name: str) -> Figure:
    family, rows = FIGURES[name]
    figure = Figure(figsize=(11, 6.8), dpi=100, layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, squeeze=False)
    for row, panels in zip(rows, grid, strict=True):
        panels[0].set_ylabel(METRICS[row.metric])
        study = results[(results["family"] == family) & (results["n"] == row.n)]
        for scenario, panel in zip(STUDIES[family].scenarios, panels, strict=True):
            _draw_panel(panel, study[study["scenario"] == scenario], row.metric)
            panel.set_title(f"{scenario}, n = {row.n}", fontsize=11)
    for panel in grid[-1]:
        panel.set_xlabel("Nonlinearity w" if family == "gaussian" else "Complexity w")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=7, frameon=False)
    return figure


def _draw_panel(panel: Axes, results: pd.DataFrame, metric: str) -> None:
    if not metric.endswith("mse"):
        results = results[~results["method"].isin(POINT_ONLY)]
    shown = [method for method in STYLES if method in set(results["method"])]
    for place, method in enumerate(shown):
        by_w = results[results["method"] == method].groupby("w")[metric]
        mean, (colour, marker) = by_w.mean(), STYLES[method]
        # Side by side, so that the bars do not hide each other.
        w = mean.index + (place - (len(shown) - 1) / 2) * 0.009 * mean.index.max()
        # Not errorbar: a skewed error's mean can lie outside its quartiles.
        panel.vlines(w, by_w.quantile(0.25), by_w.quantile(0.75), color=colour, linewidth=1)
        panel.plot(w, mean, color=colour, marker=marker, markersize=3.5, lw=1.3, label=method)
    if len(best := results[results["method"] == "oracle"].groupby("w")[metric].mean()):
        panel.plot(best.index, best, color="black", linestyle="--", linewidth=1, label="oracle")
    if metric == "coverage":
        panel.axhline(1 - ALPHA, color="black", linestyle=":", linewidth=0.8)
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(axis="y", color="#E8E8E8")
    panel.set_axisbelow(True)
