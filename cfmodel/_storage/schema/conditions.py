"""The records of a fit across conditions."""

from cfmodel._base.across import Across
from cfmodel._conditions.loadings import JointPriorError
from cfmodel._conditions.noise_factors import NoiseFactors
from cfmodel._conditions.patterns import Pattern
from cfmodel._conditions.predictors import Centres, GroupEffects, WeightModel
from cfmodel._conditions.prior import JointPrior
from cfmodel._conditions.scatter import Scatter
from cfmodel._methods.conditions.noise import Gaps, RowPreparation
from cfmodel._methods.conditions.rule import ConditionsRule
from cfmodel._storage.record import Record

RECORDS = {
    "across": Record(Across, "unit", "condition", "labels"),
    "pattern": Record(Pattern, "kind", "support", "covariance", "scales"),
    "scatter": Record(Scatter, "chances", "loadings", "spreads", "usual", "scales", "tie_odds"),
    "pattern_weights": Record(
        WeightModel,
        "kinds",
        "intercepts",
        "slopes",
        "limits",
        "groups",
        "influence",
        levels="log_sds",
    ),
    "condition_centres": Record(Centres, "coefficients", "cov", "groups"),
    "condition_groups": Record(GroupEffects, "values", "error", "new_level", "fitted"),
    "noise_factors": Record(NoiseFactors, "loadings", "factor_of", "parents", "links", "values"),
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
        "factors",
    ),
    "conditions_error": Record(JointPriorError, "weights_cov", "counts"),
    "moderations": Record(RowPreparation, "gaps", each="moderations"),
    "gaps": Record(Gaps, "centres", "vague_limits", "vague_z", "zero_limits", "exact_zeros"),
    "conditions_rule": Record(
        ConditionsRule, "across", "features", "joint", "shares", "contrast", "error", "t_matching"
    ),
}
