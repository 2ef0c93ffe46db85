"""The records of a fit, apart from its prior."""

from cfmodel._base.report import Effect, Report, Tally
from cfmodel._methods.deconv import DeconvRule
from cfmodel._methods.fit import Fit
from cfmodel._methods.mle import RawRule
from cfmodel._methods.paper import PaperRule
from cfmodel._score.basis import Kernels, PaperDesign
from cfmodel._tables.screen import Screen
from cfmodel._tables.training import Census

RECORDS: dict[str, type] = {
    "effect": Effect,
    "report": Report,
    "tally": Tally,
    "deconv_rule": DeconvRule,
    "fit": Fit,
    "raw_rule": RawRule,
    "paper_rule": PaperRule,
    "kernels": Kernels,
    "paper_design": PaperDesign,
    "screen": Screen,
    "census": Census,
}
