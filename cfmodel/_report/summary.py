"""The printed summary of a fit. Importing this loads statsmodels."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

if TYPE_CHECKING:
    from cfmodel._results.results import CfResults

_WIDTH = 78
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "λ": r"$\lambda$",
    "×": r"$\times$",
}


class _Section(NamedTuple):
    title: str
    rows: list[list[str]]
    header: list[str] | None = None

    def table(self, escape: Callable[[str], str] = str) -> SimpleTable:
        aligns = "l" + "r" * (len(self.header) - 1) if self.header else "ll"
        return SimpleTable(
            [[escape(cell) for cell in row] for row in self.rows],
            headers=self.header and [escape(cell) for cell in self.header],
            title=escape(self.title),
            txt_fmt={
                "data_aligns": aligns,
                "colsep": "  ",
                "title_align": "l",
                "table_dec_above": "-",
                "table_dec_below": "",
            },
        )


class CfSummary(Summary):
    """A statsmodels summary whose HTML and LaTeX show names as text, whatever they contain."""

    def __init__(self, sections: list[_Section], notes: list[str]) -> None:
        super().__init__()
        self._sections, self._notes = sections, notes
        self.tables = [section.table() for section in sections]
        self.extra_txt = "\n".join(textwrap.fill(note, _WIDTH) for note in notes)

    def as_text(self) -> str:
        text = "\n\n".join([*(table.as_text().rstrip() for table in self.tables), self.extra_txt])
        return "\n".join(line.rstrip() for line in text.splitlines())

    def as_html(self) -> str:
        tables = [section.table(html.escape).as_html() for section in self._sections]
        return "\n".join([*tables, *(f"<p>{html.escape(note)}</p>" for note in self._notes)])

    def as_latex(self) -> str:
        # SimpleTable escapes only some of LaTeX's special characters, so the rows are set here.
        parts = []
        for title, rows, header in self._sections:
            aligns = "l" + "r" * (len(header) - 1) if header else "ll"
            lines = [" & ".join(map(_latex, row)) + r" \\" for row in [header or [], *rows] if row]
            body = [lines[0], r"\hline", *lines[1:]] if header else lines
            table = [
                rf"\begin{{tabular}}{{{aligns}}}",
                r"\hline",
                *body,
                r"\hline",
                r"\end{tabular}",
            ]
            parts.append(
                "\n".join(
                    [r"\begin{center}", rf"\textbf{{{_latex(title)}}}", "", *table, r"\end{center}"]
                )
            )
        return "\n\n".join([*parts, *map(_latex, self._notes)])

    def __repr__(self) -> str:
        return self.as_text()


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


def summarise(results: CfResults, alpha: float) -> CfSummary:
    sections = [
        _overview(results),
        _shrinkage(results),
        _terms(results),
        _coefficients(results, alpha),
    ]
    family = results._fit.family
    notes = [f"Risk is {family.loss_name}, estimated by leaving each unit out."]
    if any(np.isfinite(effect.p_value) for effect in results._fit.report.effects):
        notes.append("P-values are approximate, and take the units to be independent.")
    if any(label.startswith("mode2:") for label in results._fit.report.labels):
        notes.append(
            "The prior has two modes. Plain coefficients are shifts within a mode, and "
            "mode2:log_odds ones move units from the first mode to the second."
        )
    if not results.converged:
        notes.append("Warning: the fit did not converge.")
    notes += [f"Warning: {note}" for note in results._fit.notes]
    return CfSummary([section for section in sections if section.rows], notes)


def _overview(results: CfResults) -> _Section:
    census, noise = results._fit.census, results._fit.family.noise_name
    rows = [
        ["Formula:", results.model.formula],
        ["Family:", results.model.family],
        ["Method:", results.method],
        ["No. observations:", f"{results.nobs:,}"],
        ["Dropped (missing):", f"{results._tally.rows - results.nobs:,}"],
    ]
    aside = {
        "Exact, kept as they are:": census.exact,
        f"Uninformative {noise}:": census.vague,
        "Far out, not shrunk:": census.wild,
    }
    rows += [[label, f"{count:,}"] for label, count in aside.items() if count]
    rows += [
        ["Df model:", f"{results.df_model:.1f}"],
        ["Converged:", "yes" if results.converged else "NO"],
    ]
    return _Section("Empirical Bayes shrinkage", rows)


def _shrinkage(results: CfResults) -> _Section:
    tally, risk = results._tally, results.risk
    verdict = f"saves {1 - risk:.0%} of the error" if risk < 1 else "saves nothing"
    if risk < 0:
        verdict = "no error is left to measure"
    estimate = f"{risk:.3f} (se {results.risk_se:.3f}): {verdict}"
    rows = [
        ["Risk / raw risk:", estimate if np.isfinite(risk) else "unknown, as there are no cases"],
        ["Mean move:", f"{tally.move:.2f} standard errors"],
        ["Mean posterior sd:", f"{tally.sd:.2f} standard errors"],
        ["Variances floored:", f"{tally.floored:,}"],
        ["Estimates guarded:", f"{tally.guarded:,}"],
    ]
    for name, value in results._fit.report.details.items():
        for number, line in enumerate(textwrap.wrap(value, 52)):
            rows.append(["" if number else f"{name}:", line])
    return _Section("Shrinkage", rows)


def _terms(results: CfResults) -> _Section:
    rows = [
        [effect.term, effect.part, f"{effect.edf:.2f}", _p_value(effect.p_value)]
        for effect in results._fit.report.effects
    ]
    return _Section("Terms", rows, ["term", "acts on", "edf", "p-value"])


def _coefficients(results: CfResults, alpha: float) -> _Section:
    params, bse, bounds = results.params, results.bse, results.conf_int(alpha)
    rows = []
    for place, name in enumerate(params.index):
        if name in results._fit.report.headline:
            value, error = params.iloc[place], bse.iloc[place]
            # That a log variance is zero is no hypothesis of interest.
            p_value = (
                np.nan if name == "log_tau2:Intercept" else 2 * special.ndtr(-abs(value / error))
            )
            numbers = [f"{x:.4g}" for x in (value, error, *bounds.iloc[place])]
            rows.append([name, *numbers[:2], _p_value(p_value), *numbers[2:]])
    header = ["", "coef", "std err", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return _Section("Coefficients of the prior", rows, header)


def _p_value(value: float) -> str:
    return "" if np.isnan(value) else "<2e-16" if value < 2e-16 else f"{value:.2g}"
