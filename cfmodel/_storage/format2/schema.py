"""The records that only format 2 made, and how its documents become those of format 3."""

from __future__ import annotations

from typing import Any

from cfmodel._storage.format2.prior import FittedPrior
from cfmodel._storage.format2.rules import LinearRule, PriorRule
from cfmodel._storage.record import Record, retagged

RECORDS = {
    "format2.fitted_prior": Record(
        FittedPrior,
        "model",
        "coefficients",
        "cov",
        "limits",
        "level_variances",
        "ladder",
        "spreading",
        "unresolved",
        "at_zero",
        "overstated",
        "corrections",
    ),
    "format2.prior_rule": Record(PriorRule, "fitted"),
    "format2.linear_rule": Record(LinearRule, "fitted", "known"),
}


def upgrade(content: dict[str, Any]) -> dict[str, Any]:
    return retagged(content, "format2", RECORDS)
