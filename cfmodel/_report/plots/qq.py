"""The Q-Q plot."""

from __future__ import annotations

from typing import Any

from cfmodel._report.plots import canvas
from cfmodel._report.views.qq import Qq


def draw(view: Qq, label: str, ax: Any) -> Any:
    ax, ends = canvas.open_axes(ax), view.expected[[0, -1]]
    band = view.band_at, view.band_lower, view.band_upper
    ax.fill_between(*band, color=canvas.PALE, alpha=0.6, linewidth=0)
    ax.plot(ends, ends, **canvas.GUIDE)
    style = canvas.dots(len(view.expected)) | {"s": 12, "alpha": 0.9}
    ax.scatter(view.expected, view.residuals, color=canvas.BLUE, label=label, **style)
    return canvas.finish(ax, "Normal quantile", "Standardised residual", view.notes)
