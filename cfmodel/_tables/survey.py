"""Count a table's rows, and report those that the family cannot use."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from cfmodel._base.units import Array, Problem
from cfmodel._formula import Design
from cfmodel.errors import DataError

SHOWN_LABELS = 5

# (part, fault, cure) -> (number of rows, the first few labels)
Faults = dict[tuple[str, str, str], tuple[int, list[str]]]


@dataclass(frozen=True)
class Survey:
    n_rows: int
    n_complete: int
    faults: Faults
    n_missing_response: int = 0

    def merge(self, later: Survey) -> Survey:
        faults = dict(self.faults)
        for kind, (count, labels) in later.faults.items():
            count_before, labels_before = faults.get(kind, (0, []))
            faults[kind] = (count_before + count, (labels_before + labels)[:SHOWN_LABELS])
        return Survey(
            self.n_rows + later.n_rows,
            self.n_complete + later.n_complete,
            faults,
            self.n_missing_response + later.n_missing_response,
        )

    def raise_faults(self, design: Design, *, note: str = "") -> None:
        sentences = []
        for (part, fault, cure), (count, labels) in self.faults.items():
            name = design.text_of(part)
            shown = ", ".join(labels) + (", ..." if count > len(labels) else "")
            rows = f"row {shown}" if count == 1 else f"{count:,} rows ({shown})"
            sentences.append(f"{name} {fault} in {rows}. {cure}")
        if sentences:
            raise DataError(" ".join([*sentences, note]).rstrip())


def survey_rows(problems: list[Problem], positions: Array, index: pd.Index) -> Survey:
    """The survey of one block's complete rows. It adds nothing to `n_rows`."""
    faults: Faults = {}
    for problem in problems:
        rows = positions[problem.rows]
        if len(rows):
            labels = [_show(label) for label in index[rows[:SHOWN_LABELS]].tolist()]
            faults[problem.part, problem.fault, problem.cure] = (len(rows), labels)
    return Survey(0, len(positions), faults)


def _show(label: object) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_show, label))})"
    return repr(str(label)) if isinstance(label, str) else str(label)
