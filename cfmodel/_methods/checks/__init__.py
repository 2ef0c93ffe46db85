"""Signs that a table is not what the model takes it for. None of them changes the fit.

Each check returns a sentence for the user, or None. Its code is given here.
"""

from __future__ import annotations

from cfmodel._base.findings import Finding
from cfmodel._base.report import Report
from cfmodel._methods.checks import scale, suppression, values
from cfmodel._methods.rule import Rule
from cfmodel._tables import Table
from cfmodel._tables.training import Training


def on_rows(table: Table, training: Training, null: float | None) -> list[Finding]:
    """The checks that need no fitted rule."""
    family, pilot = training.family, training.pilot
    found = {
        "wrong_response": family.checks.caution(pilot),
        "outlying_rows": values.outlying_rows(training),
        "missing_code": values.missing_codes(table, training),
        "false_zeros": values.false_zeros(training),
    }
    if family.is_gaussian and not table.design.extra_columns:
        found["shared_noise"] = values.shared_noise(training)
        # Selection leaves no estimate near the null, which the last two would misread.
        if selected := values.selected_for_significance(table, pilot, null):
            found["selected"] = selected
        else:
            if not found["false_zeros"]:
                found["wrong_scale"] = scale.variance_follows_estimate(table, training)
            found["null_out_of_reach"] = scale.null_out_of_reach(table, pilot, null)
    return _findings(found)


def on_fit(table: Table, training: Training, rule: Rule, report: Report) -> list[Finding]:
    """Those, and the checks that need one."""
    found = {
        "negative_risk": values.negative_risk(training, report),
        "suppressed_counts": suppression.undeclared_range(table, training, rule),
        "unlikely_blanks": suppression.unlikely_blanks(table, training, rule),
    }
    null = None if isinstance(rule.null, str) else rule.null
    return on_rows(table, training, null) + _findings(found)


def _findings(texts: dict[str, str | None]) -> list[Finding]:
    return [Finding(code, text) for code, text in texts.items() if text]
