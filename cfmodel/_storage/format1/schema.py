"""The records that only format 1 made, and how its documents become those of format 2."""

from __future__ import annotations

from typing import Any

from cfmodel._storage.format1.anchor import Anchor, NoiseTrend, SecondMode
from cfmodel._storage.format1.bumps import Bumps, Correction
from cfmodel._storage.format1.features import CurveBlock, Features, LinearBlock
from cfmodel._storage.format1.rules import AnchoredRule, EbcfRule, Folds, LinearRule
from cfmodel._storage.record import Record, retagged

RECORDS = {
    "format1.linear_block": Record(
        LinearBlock, "term", "labels", "columns", "mean", "scale", "blend", "penalised"
    ),
    "format1.curve_block": Record(
        CurveBlock,
        "term",
        "labels",
        "columns",
        "mean",
        "scale",
        "centres",
        "bandwidth",
        "loadings",
        "line",
        "penalised",
    ),
    "format1.features": Record(Features, "blocks"),
    "format1.noise_trend": Record(NoiseTrend, "mean", "sd", "bounds", "slope", "usual", "reach"),
    "format1.second_mode": Record(SecondMode, "coefficients", "cov", "rungs", "log_shares"),
    "format1.anchor": Record(
        Anchor,
        "features",
        "location",
        "location_cov",
        "spread_rows",
        "spread",
        "spread_cov",
        "spread_range",
        "log_weights",
        "scales",
        "slab",
        "link_range",
        "known_doubt",
        "trend",
        "extra_shape",
        "visible",
        "measured",
        "resolution",
        "mode",
    ),
    "format1.anchored_rule": Record(AnchoredRule, "anchor", "correction"),
    "format1.bumps": Record(Bumps, "width", "centres", "mirrored", "columns", "mean", "sd"),
    "format1.correction": Record(Correction, "bumps", "coefficients", "cov"),
    "format1.folds": Record(Folds, "count", "origin", "scale", "salt"),
    "format1.ebcf_rule": Record(EbcfRule, "folds", "regressions", "spreads"),
    "format1.linear_rule": Record(LinearRule, "anchor"),
}


def upgrade(content: dict[str, Any]) -> dict[str, Any]:
    return retagged(content, "format1", RECORDS)
