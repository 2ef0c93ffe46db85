"""Turn some rows of a pandas frame into a block of units, and count and check them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array, Check, Units
from cfmodel._formula import Design
from cfmodel.errors import DataError

BLOCK_ROWS = 32_768
BLOCK_NUMBERS = 4_000_000  # in one block's arrays
ONE_BLOCK = "The table is read in blocks, and other blocks may hold more such rows."
_SHOWN_LABELS = 5

# (part, fault, cure) -> (number of rows, the first few labels)
Faults = dict[tuple[str, str, str], tuple[int, list[str]]]


class Block(NamedTuple):
    units: Units
    positions: Array  # row numbers in the frame

    def with_covariates(self) -> Units:
        """The units, but for exact ones whose covariates are undefined, which inform no fit."""
        undefined = np.isnan(self.units.x[:, :1]).ravel()
        return self.units.take(~undefined) if undefined.any() else self.units


@dataclass(frozen=True)
class RowCounts:
    """How many rows there are, and which of them the family cannot use."""

    n_rows: int
    n_complete: int
    faults: Faults
    n_missing_response: int = 0

    def merge(self, later: RowCounts) -> RowCounts:
        faults = dict(self.faults)
        for kind, (count, labels) in later.faults.items():
            count_before, labels_before = faults.get(kind, (0, []))
            faults[kind] = (count_before + count, (labels_before + labels)[:_SHOWN_LABELS])
        return RowCounts(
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


@dataclass(frozen=True)
class Reader:
    """The design, and what to do with rows that are incomplete or faulty."""

    design: Design
    check: Check
    missing: str
    censored: bool = False
    # "new" rows may be unsampled units. In "covariates" all are, and in "unsampled" all must be.
    rows: Literal["fitted", "new", "unsampled", "covariates"] = "fitted"
    lenient: bool = False  # see `Design.evaluate_covariates`

    @property
    def width(self) -> int:
        """How many numbers a row becomes."""
        across = self.design.across
        return self.design.width + (2 * len(across.labels) if across else len(self.design.carried))

    @property
    def block_rows(self) -> int:
        return max(1, min(BLOCK_ROWS, BLOCK_NUMBERS // max(self.width, 1)))

    @property
    def has_response(self) -> bool:
        return self.rows in ("fitted", "new")

    def evaluate(self, frame: pd.DataFrame) -> Block:
        if self.has_response:
            # In a long table, a fitted row too may ask for a condition that its unit lacks.
            unsampled = self.rows == "new" or self.design.across is not None
            units, positions = self.design.evaluate(
                frame, missing=self.missing, censored=self.censored, unsampled=unsampled
            )
        else:
            if self.rows == "unsampled":
                self.design.require_unsampled(frame)
            units, positions = self.design.evaluate_covariates(
                frame, missing=self.missing, lenient=self.lenient
            )
        for array in units.arrays:
            array.flags.writeable = False
        return Block(units, positions)

    def check_block(self, block: Block, index: pd.Index) -> RowCounts:
        """The counts of one block's complete rows, which add nothing to `n_rows`."""
        faults: Faults = {}
        for faulty, part, fault, cure in self.check(block.units):
            if part == "response":
                faulty = faulty & ~np.isnan(block.units.y)
            if len(rows := block.positions[faulty]):
                labels = [_show(label) for label in index[rows[:_SHOWN_LABELS]].tolist()]
                faults[part, fault, cure] = (len(rows), labels)
        return RowCounts(0, len(block.positions), faults)


def _show(label: object) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_show, label))})"
    return repr(str(label)) if isinstance(label, str) else str(label)


def no_complete_rows(columns: Iterable[Any]) -> DataError:
    names = ", ".join(map(repr, columns))
    return DataError(f"The data have no complete rows. Give rows with values for {names}.")
