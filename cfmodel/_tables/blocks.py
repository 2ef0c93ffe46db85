"""The block code that a table in memory and a Dask partition share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array, Check, Units
from cfmodel._formula import Design
from cfmodel._tables.survey import Survey, survey_rows
from cfmodel.errors import DataError

BLOCK_ROWS = 32_768
BLOCK_NUMBERS = 4_000_000  # in one block's arrays
ONE_BLOCK = "The table is read in blocks, and other blocks may hold more such rows."


class Block(NamedTuple):
    units: Units
    positions: Array  # row numbers in the frame

    def with_covariates(self) -> Units:
        """The units, but for exact ones whose covariates are undefined, which inform no fit."""
        undefined = np.isnan(self.units.x[:, :1]).ravel()
        return self.units.take(~undefined) if undefined.any() else self.units


# Takes a block and its place, (partition, block), and returns a row for each unit.
BlockFunction = Callable[[Block, tuple[int, int]], Array]


@dataclass(frozen=True)
class Reader:
    """Turns the rows of a pandas frame into units."""

    design: Design
    check: Check
    missing: str
    censored: bool = False
    # "new" rows may be unsampled units. In "covariates" all are, and in "unsampled" all must be.
    rows: Literal["fitted", "new", "unsampled", "covariates"] = "fitted"
    lenient: bool = False  # see `Design.evaluate_covariates`

    @property
    def width(self) -> int:
        return self.design.width + len(self.design.carried)

    @property
    def block_rows(self) -> int:
        return max(1, min(BLOCK_ROWS, BLOCK_NUMBERS // max(self.width, 1)))

    def evaluate(self, frame: pd.DataFrame) -> Block:
        if self.rows in ("fitted", "new"):
            units, positions = self.design.evaluate(
                frame, missing=self.missing, censored=self.censored, unsampled=self.rows == "new"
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

    def blocks(self, frame: pd.DataFrame) -> Iterator[Block]:
        """Evaluate a block at a time, leaving out blocks with no complete row."""
        for start in range(0, len(frame), self.block_rows):
            try:
                units, positions = self.evaluate(frame.iloc[start : start + self.block_rows])
            except DataError as error:
                raise DataError(f"{error} {ONE_BLOCK}") from None
            if len(units):
                yield Block(units, positions + start)

    def survey(self, frame: pd.DataFrame, blocks: Iterable[Block]) -> Survey:
        has_response = self.rows in ("fitted", "new")
        absent = self.design.count_missing_responses(frame) if has_response else 0
        surveys = (self.check_block(block, frame.index) for block in blocks)
        return reduce(Survey.merge, surveys, Survey(len(frame), 0, {}, absent))

    def check_block(self, block: Block, index: pd.Index) -> Survey:
        problems = self.check(block.units)
        if (absent := np.isnan(block.units.y)).any():
            problems = [
                problem._replace(rows=problem.rows & ~absent)
                if problem.part == "response"
                else problem
                for problem in problems
            ]
        return survey_rows(problems, block.positions, index)


def no_complete_rows(columns: Iterable[Any]) -> DataError:
    names = ", ".join(map(repr, columns))
    return DataError(f"The data have no complete rows. Give rows with values for {names}.")


def fill_frame(
    fn: BlockFunction,
    blocks: Iterable[Block],
    index: pd.Index,
    columns: pd.Index,
    dtype: np.dtype,
    partition: int = 0,
    mapper: Callable[..., Iterator[None]] = map,
) -> pd.DataFrame:
    """A frame of `fn`'s values at the blocks' positions, and NaN elsewhere."""
    # Column-major, which is how pandas holds it.
    values = np.full((len(index), len(columns)), np.nan, dtype=dtype, order="F")

    def fill(numbered: tuple[int, Block]) -> None:
        number, block = numbered
        result, count = fn(block, (partition, number)), len(block.units)
        if result.shape != (count, len(columns)):
            raise ValueError(f"Expected shape {(count, len(columns))}, not {result.shape}.")
        first, last = block.positions[[0, -1]]
        in_order = last - first < count and (np.diff(block.positions) == 1).all()
        values[slice(first, last + 1) if in_order else block.positions] = result

    for _ in mapper(fill, enumerate(blocks)):
        pass
    return pd.DataFrame(values, index=index.copy(), columns=columns.copy(), copy=False)
