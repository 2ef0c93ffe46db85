"""The summary as text, HTML and LaTeX. Importing this loads statsmodels."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from cfmodel._report.summary import Section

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


def _table(section: Section, escape: Callable[[str], str] = str) -> SimpleTable:
    title, rows, header = section
    return SimpleTable(
        [[escape(cell) for cell in row] for row in rows],
        headers=header and [escape(cell) for cell in header],
        title=escape(title),
        txt_fmt={
            "data_aligns": _aligns(header),
            "colsep": "  ",
            "title_align": "l",
            "table_dec_above": "-",
            "table_dec_below": "",
        },
    )


def _aligns(header: list[str] | None) -> str:
    return "l" + "r" * (len(header) - 1) if header else "ll"


class CfSummary(Summary):
    """A statsmodels summary whose HTML and LaTeX show names as text, whatever they contain."""

    def __init__(self, sections: list[Section], notes: list[str]) -> None:
        super().__init__()
        self._sections, self._notes = sections, notes
        self.tables = [_table(section) for section in sections]
        self.extra_txt = "\n".join(textwrap.fill(note, _WIDTH) for note in notes)

    def as_text(self) -> str:
        text = "\n\n".join([*(table.as_text().rstrip() for table in self.tables), self.extra_txt])
        return "\n".join(line.rstrip() for line in text.splitlines())

    def as_html(self) -> str:
        tables = [_table(section, html.escape).as_html() for section in self._sections]
        return "\n".join([*tables, *(f"<p>{html.escape(note)}</p>" for note in self._notes)])

    def as_latex(self) -> str:
        return "\n\n".join([*map(_latex_table, self._sections), *map(_latex, self._notes)])

    def __repr__(self) -> str:
        return self.as_text()


def _latex_table(section: Section) -> str:
    """SimpleTable would escape only some of LaTeX's special characters."""
    title, rows, header = section
    lines = [" & ".join(map(_latex, row)) + r" \\" for row in [header or [], *rows] if row]
    body = [r"\hline", lines[0], r"\hline", *lines[1:]] if header else [r"\hline", *lines]
    table = [rf"\begin{{tabular}}{{{_aligns(header)}}}", *body, r"\hline", r"\end{tabular}"]
    heading = rf"\textbf{{{_latex(title)}}}"
    return "\n".join([r"\begin{center}", heading, "", *table, r"\end{center}"])


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)
