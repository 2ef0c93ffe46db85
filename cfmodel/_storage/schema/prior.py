"""The records of a fitted prior."""

from cfmodel._methods.anchored import PriorRule
from cfmodel._methods.ebcf import EbcfRule, Folds
from cfmodel._methods.linear import LinearRule
from cfmodel._prior.bumps import Bumps, Correction
from cfmodel._prior.features import CurveBlock, Features, Inputs, LinearBlock
from cfmodel._prior.fitted import FittedPrior
from cfmodel._prior.model import Model
from cfmodel._prior.stated_noise import Overstatement
from cfmodel._storage.record import Record

RECORDS = {
    "inputs": Record(Inputs, "columns", "mean", "scale", "by", "by_scale"),
    "linear_block": Record(LinearBlock, "term", "labels", "inputs", "pooled", "blend"),
    "curve_block": Record(
        CurveBlock, "term", "labels", "inputs", "centres", "bandwidth", "loadings", "line"
    ),
    "features": Record(Features, "blocks"),
    "prior_model": Record(
        Model,
        "features",
        "shape_rows",
        "centre",
        "scale",
        "free_location",
        "spike",
        "ladder",
        "slabs",
        "skewed",
    ),
    "bumps": Record(Bumps, "points", "spacings", "unit", "origin", "absolute", "tails"),
    "correction": Record(Correction, "bumps", "psi", "share"),
    "overstatement": Record(Overstatement, "usual", "ends", "line", "cov"),
    "fitted_prior": Record(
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
    "prior_rule": Record(PriorRule, "fitted"),
    "linear_rule": Record(LinearRule, "fitted", "known"),
    "folds": Record(Folds, "count", "origin", "scale", "salt"),
    "ebcf_rule": Record(EbcfRule, "folds", "regressions", "spreads"),
}
