"""The records of a fitted prior."""

from cfmodel._methods.ebcf import EbcfRule, Folds
from cfmodel._methods.linear import LinearRule
from cfmodel._methods.prior_rule import PriorRule
from cfmodel._prior.bumps import Bumps, Correction
from cfmodel._prior.error import Nodes, PriorError, VarianceComponent
from cfmodel._prior.fitted import FittedPrior
from cfmodel._prior.model import Components, PriorModel
from cfmodel._prior.stated_noise import Overstatement
from cfmodel._regression.features import CurveBlock, Features, Inputs, LinearBlock, Warp
from cfmodel._regression.groups import GroupBlock
from cfmodel._regression.laplace import Laplace
from cfmodel._regression.series import Series
from cfmodel._storage.record import Record

RECORDS = {
    "inputs": Record(Inputs, "columns", "mean", "scale", "by", "by_scale", "ends"),
    "linear_block": Record(LinearBlock, "term", "labels", "inputs", "pooled", "blend", "is_pool"),
    "curve_block": Record(
        CurveBlock, "term", "labels", "inputs", "centres", "bandwidth", "loadings", "line", "warps"
    ),
    "warp": Record(Warp, "slope", "knots", "scores"),
    "group_block": Record(
        GroupBlock,
        "term",
        "labels",
        "columns",
        "coding",
        "slope",
        "slope_scale",
        "edges",
        "series",
        "widths",
    ),
    "series": Record(Series, "column", "codes", "times", "step", "rate"),
    "features": Record(Features, "blocks", "groups"),
    "components": Record(Components, "multiples", "parts", "side", "shifts"),
    "prior_model": Record(
        PriorModel,
        "features",
        "shape_rows",
        "centre",
        "scale",
        "free_location",
        "components",
        "grouped_shape",
        "spike_resolution",
        "null",
        "extra_shape",
    ),
    "bumps": Record(
        Bumps, "points", "spacings", "unit", "origin", "absolute", "tails", "inverse_gamma", "width"
    ),
    "correction": Record(Correction, "bumps", "psi", "share"),
    "overstatement": Record(Overstatement, "usual", "ends", "line", "cov", "margin"),
    "normal": Record(Laplace, "cov", "coupling", "values", "indices", "starts"),
    "nodes": Record(Nodes, "steps", "odds", "weights"),
    "prior_error": Record(PriorError, "centre", "shape", "nodes", "shape_root", "follow"),
    "deviation": Record(
        VarianceComponent, "part", "group", "sd", "edf", "ratio", "share", "freedom"
    ),
    "fitted_prior": Record(
        FittedPrior,
        "model",
        "coefficients",
        "error",
        "limits",
        "members",
        "at_zero",
        "overstated",
        "corrections",
        "sharpness",
        "zero_width",
        "members_by_covariates",
        "new_level_limit",
        deviations="variances",
    ),
    "prior_rule": Record(PriorRule, "fitted"),
    "linear_rule": Record(LinearRule, "fitted", "known"),
    "folds": Record(Folds, "count", "origin", "scale", "salt"),
    "ebcf_rule": Record(EbcfRule, "folds", "regressions", "spreads"),
}
