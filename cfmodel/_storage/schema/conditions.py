"""The records of a fit across conditions."""

from cfmodel._base.across import Across
from cfmodel._conditions.error import PriorError
from cfmodel._conditions.patterns import Pattern
from cfmodel._conditions.prior import Centres, JointPrior
from cfmodel._conditions.scatter import Scatter
from cfmodel._conditions.weights import WeightModel
from cfmodel._methods.conditions.noise import Moderations
from cfmodel._methods.conditions.rule import ConditionsRule
from cfmodel._storage.record import Record

RECORDS = {
    "across": Record(Across, "unit", "condition", "labels"),
    "pattern": Record(Pattern, "kind", "support", "covariance", "scales"),
    "scatter": Record(Scatter, "chances", "loadings", "spreads", "usual", "scales"),
    "pattern_weights": Record(WeightModel, "kinds", "levels", "intercepts", "slopes", "limits"),
    "condition_centres": Record(Centres, "coefficients", "cov"),
    "joint_prior": Record(
        JointPrior,
        "patterns",
        "weights",
        "leaves",
        "offsets",
        "correlation",
        "typical",
        "origin",
        "centres",
    ),
    "conditions_error": Record(PriorError, "weights_cov", "counts"),
    "moderations": Record(Moderations, "each"),
    "conditions_rule": Record(
        ConditionsRule, "across", "features", "joint", "shares", "contrast", "error"
    ),
}
