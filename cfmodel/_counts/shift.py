"""Warn when the genes that do not change are not at the null.

If most changes go one way, size factors from the median of ratios take up part of them, and every
other gene then seems to change the other way. More samples only make that surer. No model can tell
it from a real change that most genes share, so the user has to choose.
"""

from __future__ import annotations

import numpy as np

from cfmodel._base.findings import warn
from cfmodel._base.units import Array

_MOST_GENES, _LEAST_GENES = 2000, 50
# In standard errors. Slight changes of one sign move the peak by much less.
_HARMFUL = 0.5
_CLEARLY = 4.0  # standard errors of the peak itself


def shared_shift(estimate: Array, se: Array, null: float) -> float | None:
    """Where most of the precise genes lie, if the changes of the rest have pushed it off `null`."""
    known = np.flatnonzero(np.isfinite(estimate + se) & (se > 0))
    precise = known[np.argsort(se[known], kind="stable")[: len(known) // 2]]
    if len(precise) < _LEAST_GENES:
        return None
    some = precise[:: 1 + len(precise) // _MOST_GENES]
    estimate, se = estimate[some], se[some]
    peak, typical = np.median(estimate), np.median(se)
    precision = np.maximum(se, typical) ** -2.0  # so that a few genes cannot decide
    for _ in range(30):
        nearness = np.exp(-0.5 * np.square((estimate - peak) / se))
        peak += (nearness * precision) @ (estimate - peak) / (nearness @ precision + 1e-300)
    unchanged = np.sqrt(2) * nearness.mean()  # a gene at the peak has a mean nearness of 1 / √2
    least = typical * max(_HARMFUL, 2 * _CLEARLY / np.sqrt(len(some)))
    # Size factors that were meant to move every gene, as from spike-ins, move the mean as well.
    balanced = (peak - estimate.mean()) * np.sign(peak - null) > abs(peak - null) / 2
    return float(peak) if unchanged > 0.5 and balanced and abs(peak - null) > least else None


def warn_of_shift(estimate: Array, se: Array, null: float | None) -> None:
    if null is not None and (peak := shared_shift(estimate, se, null)) is not None:
        warn(
            "shifted_genes",
            f"Most genes have a log2 fold change near {peak:.3g}, and not {null:g}, so many may be "
            "called falsely. Size factors do this when most changes go one way. Unless that shift "
            f"is real, pass null={peak:.3g}, or normalise with genes that are known not to change.",
        )
