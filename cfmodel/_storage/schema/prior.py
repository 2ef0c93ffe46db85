"""The records of a fitted prior."""

from cfmodel._methods.ebcf import EbcfRule, Folds
from cfmodel._methods.linear import LinearRule
from cfmodel._methods.prior_rule import PriorRule
from cfmodel._prior.bumps import Bumps, Correction
from cfmodel._prior.deviations import Deviation
from cfmodel._prior.error import Nodes, PriorError
from cfmodel._prior.features import CurveBlock, Features, Inputs, LinearBlock
from cfmodel._prior.fitted import FittedPrior
from cfmodel._prior.groups import GroupBlock
from cfmodel._prior.model import Model
from cfmodel._prior.normal import Normal
from cfmodel._prior.stated_noise import Overstatement
from cfmodel._prior.warp import Warp
from cfmodel._storage.record import Record

RECORDS = {
    "inputs": Record(Inputs, "columns", "mean", "scale", "by", "by_scale", "ends"),
    "linear_block": Record(LinearBlock, "term", "labels", "inputs", "pooled", "blend"),
    "curve_block": Record(
        CurveBlock, "term", "labels", "inputs", "centres", "bandwidth", "loadings", "line", "warps"
    ),
    "warp": Record(Warp, "slope", "knots", "scores"),
    "group_block": Record(
        GroupBlock, "term", "labels", "columns", "coding", "slope", "slope_scale", "edges"
    ),
    "features": Record(Features, "blocks", "groups"),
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
        "grouped_shape",
    ),
    "bumps": Record(
        Bumps, "points", "spacings", "unit", "origin", "absolute", "tails", "inverse_gamma"
    ),
    "correction": Record(Correction, "bumps", "psi", "share"),
    "overstatement": Record(Overstatement, "usual", "ends", "line", "cov"),
    "normal": Record(Normal, "cov", "coupling", "values", "indices", "starts"),
    "nodes": Record(Nodes, "steps", "odds", "weights"),
    "prior_error": Record(PriorError, "centre", "shape", "nodes", "shape_root", "follow"),
    "deviation": Record(Deviation, "part", "group", "sd", "edf", "ratio", "share", "freedom"),
    "fitted_prior": Record(
        FittedPrior,
        "model",
        "coefficients",
        "error",
        "limits",
        "deviations",
        "members",
        "at_zero",
        "overstated",
        "corrections",
        "sharpness",
    ),
    "prior_rule": Record(PriorRule, "fitted"),
    "linear_rule": Record(LinearRule, "fitted", "known"),
    "folds": Record(Folds, "count", "origin", "scale", "salt"),
    "ebcf_rule": Record(EbcfRule, "folds", "regressions", "spreads"),
}
