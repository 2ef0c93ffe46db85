"""The records of a fitted prior."""

from cfmodel._anchor.features import CurveBlock, Features, LinearBlock
from cfmodel._anchor.prior import Anchor, NoiseTrend, SecondMode
from cfmodel._methods.anchored import AnchoredRule
from cfmodel._methods.bumps import Bumps, Correction
from cfmodel._methods.ebcf import EbcfRule, Folds
from cfmodel._methods.linear import LinearRule

RECORDS: dict[str, type] = {
    "linear_block": LinearBlock,
    "curve_block": CurveBlock,
    "features": Features,
    "noise_trend": NoiseTrend,
    "second_mode": SecondMode,
    "anchor": Anchor,
    "anchored_rule": AnchoredRule,
    "bumps": Bumps,
    "correction": Correction,
    "folds": Folds,
    "ebcf_rule": EbcfRule,
    "linear_rule": LinearRule,
}
