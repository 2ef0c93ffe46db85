"""Sizes that must agree in formats 1 and 2, where trying the fit out would not show a fault.

A mixture that has lost its widest component still runs, and only its vaguest units change.
"""

from collections.abc import Callable
from typing import Any


def _has_every_scale(anchor: Any) -> bool:
    components = len(anchor.log_weights)
    return len(anchor.scales) == max(components - 1, 1)  # a mixture ends in a slab


def _has_every_rung(fitted: Any) -> bool:
    slabs = len(fitted.model.slabs)
    return fitted.spreading.shape == (len(fitted.ladder) + slabs, len(fitted.model.ladder) + slabs)


CHECKS: dict[str, Callable[[Any], bool]] = {
    "format1.anchor": _has_every_scale,
    "format2.fitted_prior": _has_every_rung,
}
