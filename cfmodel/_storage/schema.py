"""The schema: each record that a saved fit may hold, under its tag. Nothing else can be built."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from cfmodel._base.across import Across
from cfmodel._base.findings import Finding
from cfmodel._base.report import Effect, Report, Tally
from cfmodel._base.units import Term
from cfmodel._conditions.loadings import JointPriorError
from cfmodel._conditions.noise_factors import NoiseFactors
from cfmodel._conditions.patterns import Pattern
from cfmodel._conditions.prior import Centres, GroupEffects, JointPrior, WeightModel
from cfmodel._conditions.scatter import Scatter
from cfmodel._families.fractional import Fractional
from cfmodel._families.read_counts import FromCounts
from cfmodel._formula.design import Design
from cfmodel._formula.expression import Expression
from cfmodel._formula.neighbours import Neighbours
from cfmodel._formula.variables import Factor, GroupCodes, Numeric, Product
from cfmodel._methods.conditions.noise import Gaps, RowPreparation
from cfmodel._methods.conditions.rule import ConditionsRule
from cfmodel._methods.deconv import DeconvRule
from cfmodel._methods.ebcf import EbcfRule, Folds
from cfmodel._methods.fit import Fit
from cfmodel._methods.linear import LinearRule
from cfmodel._methods.mle import RawRule
from cfmodel._methods.moderation import Moderation, WithSingles
from cfmodel._methods.paper import PaperRule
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
from cfmodel._score.basis import Kernels, PaperDesign
from cfmodel._storage import format2
from cfmodel._storage.format1 import prior as prior1
from cfmodel._storage.format1 import rules as rules1
from cfmodel._tables.screen import Screen
from cfmodel._tables.training import Census


class Record:
    """How a dataclass is saved: each field under its own name.

    The names belong to the file format. Once an attribute is renamed, give ``stored="attribute"``.
    """

    def __init__(self, cls: type, /, **renamed: str) -> None:
        stored = {attribute: name for name, attribute in renamed.items()}
        names = (field.name for field in fields(cls) if field.init)
        self.cls = cls
        self.attributes = {stored.get(name, name): name for name in names}
        self.ignored: frozenset[str] = frozenset()

    def ignoring(self, *names: str) -> Record:
        """Skip these fields, which older files hold and nothing needs now."""
        self.ignored = frozenset(names)
        return self

    def build(self, stored: Mapping[str, Any]) -> Any:
        """A field that an older file lacks takes the class's default."""
        wanted = (name for name in stored if name not in self.ignored)
        return self.cls(**{self.attributes[name]: stored[name] for name in wanted})


RECORDS = {
    # The formula
    "term": Record(Term),
    "grouping": Record(GroupCodes),
    "neighbours": Record(Neighbours),
    "product": Record(Product),
    "design": Record(Design).ignoring("has_intercept"),
    "expression": Record(Expression),
    "numeric_variable": Record(Numeric),
    "factor_variable": Record(Factor),
    # A fit, apart from its prior
    "fractional": Record(Fractional),
    "from_counts": Record(FromCounts),
    "effect": Record(Effect),
    "report": Record(Report),
    "finding": Record(Finding),
    "tally": Record(Tally),
    "deconv_rule": Record(DeconvRule),
    "fit": Record(Fit),
    "moderation": Record(Moderation),
    "with_singles": Record(WithSingles),
    "raw_rule": Record(RawRule),
    "paper_rule": Record(PaperRule),
    "kernels": Record(Kernels),
    "paper_design": Record(PaperDesign),
    "screen": Record(Screen),
    "census": Record(Census, wild="outlying"),
    # The prior
    "inputs": Record(Inputs),
    "linear_block": Record(LinearBlock),
    "curve_block": Record(CurveBlock),
    "warp": Record(Warp),
    "group_block": Record(GroupBlock),
    "series": Record(Series),
    "features": Record(Features),
    "components": Record(Components),
    "prior_model": Record(PriorModel),
    "bumps": Record(Bumps),
    "correction": Record(Correction),
    "overstatement": Record(Overstatement),
    "normal": Record(Laplace),
    "nodes": Record(Nodes),
    "prior_error": Record(PriorError),
    "deviation": Record(VarianceComponent),
    "fitted_prior": Record(FittedPrior, deviations="variances"),
    "prior_rule": Record(PriorRule),
    "linear_rule": Record(LinearRule),
    "folds": Record(Folds),
    "ebcf_rule": Record(EbcfRule),
    # A fit across conditions
    "across": Record(Across),
    "pattern": Record(Pattern),
    "scatter": Record(Scatter, loadings="means", spreads="sds", usual="base_sizes"),
    "pattern_weights": Record(WeightModel, levels="log_sds"),
    "condition_centres": Record(Centres),
    "condition_groups": Record(GroupEffects),
    "noise_factors": Record(NoiseFactors),
    "joint_prior": Record(JointPrior, typical="median_se"),
    "conditions_error": Record(JointPriorError),
    "moderations": Record(RowPreparation, each="moderations"),
    "gaps": Record(Gaps),
    "conditions_rule": Record(ConditionsRule),
    # What only format 1 made
    "format1.linear_block": Record(prior1.LinearBlock),
    "format1.curve_block": Record(prior1.CurveBlock),
    "format1.features": Record(prior1.Features),
    "format1.noise_trend": Record(prior1.NoiseTrend),
    "format1.second_mode": Record(prior1.SecondMode),
    "format1.anchor": Record(prior1.Anchor),
    "format1.anchored_rule": Record(rules1.AnchoredRule),
    "format1.bumps": Record(rules1.Bumps),
    "format1.correction": Record(rules1.Correction),
    "format1.folds": Record(rules1.Folds),
    "format1.ebcf_rule": Record(rules1.EbcfRule),
    "format1.linear_rule": Record(rules1.LinearRule),
    # What only format 2 made
    "format2.fitted_prior": Record(format2.FittedPrior),
    "format2.prior_rule": Record(format2.PriorRule),
    "format2.linear_rule": Record(format2.LinearRule),
}
TAGS = {record.cls: tag for tag, record in RECORDS.items()}
