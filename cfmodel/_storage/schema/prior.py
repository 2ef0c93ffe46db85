"""The records of a fitted prior."""

from cfmodel._anchor.features import CurveBlock, Features, LinearBlock
from cfmodel._anchor.prior import Anchor, NoiseTrend, SecondMode
from cfmodel._methods.anchored import AnchoredRule
from cfmodel._methods.bumps import Bumps, Correction
from cfmodel._methods.ebcf import EbcfRule, Folds
from cfmodel._methods.linear import LinearRule
from cfmodel._storage.record import Record

RECORDS = {
    "linear_block": Record(
        LinearBlock, "term", "labels", "columns", "mean", "scale", "blend", "penalised"
    ),
    "curve_block": Record(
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
    "features": Record(Features, "blocks"),
    "noise_trend": Record(NoiseTrend, "mean", "sd", "bounds", "slope", "usual", "reach"),
    "second_mode": Record(SecondMode, "coefficients", "cov", "rungs", "log_shares"),
    "anchor": Record(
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
    "anchored_rule": Record(AnchoredRule, "anchor", "correction"),
    "bumps": Record(Bumps, "width", "centres", "mirrored", "columns", "mean", "sd"),
    "correction": Record(Correction, "bumps", "coefficients", "cov"),
    "folds": Record(Folds, "count", "origin", "scale", "salt"),
    "ebcf_rule": Record(EbcfRule, "folds", "regressions", "spreads"),
    "linear_rule": Record(LinearRule, "anchor"),
}
