"""The records of a fit, apart from its prior."""

from cfmodel._base.findings import Finding
from cfmodel._base.report import Effect, Report, Tally
from cfmodel._families.fractional import Fractional
from cfmodel._families.read_counts import FromCounts
from cfmodel._methods.deconv import DeconvRule
from cfmodel._methods.fit import Fit
from cfmodel._methods.mle import RawRule
from cfmodel._methods.moderation import Moderation, WithSingles
from cfmodel._methods.paper import PaperRule
from cfmodel._score.basis import Kernels, PaperDesign
from cfmodel._storage.record import Record
from cfmodel._tables.screen import Screen
from cfmodel._tables.training import Census

RECORDS = {
    "fractional": Record(Fractional),
    "from_counts": Record(FromCounts, "components", "normalisation"),
    "effect": Record(Effect, "term", "part", "edf", "p_value"),
    "report": Record(
        Report,
        "loss",
        "raw_loss",
        "labels",
        "params",
        "cov",
        "headline",
        "effects",
        "converged",
        "cv",
        "details",
        "prior_sd",
        "null_share",
    ),
    "finding": Record(Finding, "code", "text"),
    "tally": Record(Tally, "rows", "floored", "guarded", "move", "sd", "confident"),
    "deconv_rule": Record(DeconvRule, "grid", "spread", "log_weights"),
    "fit": Record(
        Fit,
        "family_name",
        "method",
        "seed",
        "screen",
        "census",
        "rule",
        "report",
        "notes",
        "advice",
        "censoring",
        "has_df",
        "moderation",
        "variant",
        "verdict",
    ),
    "moderation": Record(Moderation, "scale", "screen", "rule", "keeps_tail"),
    "with_singles": Record(WithSingles, "moderation", "least_df"),
    "raw_rule": Record(RawRule),
    "paper_rule": Record(
        PaperRule,
        "layout",
        "labels",
        "coefficients",
        "epsilon",
        "match_mgf",
        "fallback",
        "noisiest",
    ),
    "kernels": Record(Kernels, "columns", "centres"),
    "paper_design": Record(
        PaperDesign,
        "y_mean",
        "y_sd",
        "x_mean",
        "x_sd",
        "columns",
        "kernels",
        "bandwidth",
        "degree",
        "noise_mean",
        "noise_sd",
        "noise_terms",
        "noise_is_covariate",
    ),
    "screen": Record(Screen, "centre", "spread", "scale", "response_limit", "x_centre", "x_limit"),
    "census": Record(Census, "ordinary", "exact", "vague", wild="outlying"),
}
