"""The block code that a table in memory and a Dask partition share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd

from cfmodel._base.units import Array, Check, Units
from cfmodel._formula import Design
from cfmodel._tables.survey import Survey, survey_rows
from cfmodel.errors import DataError

BLOCK_ROWS = 32_768
BLOCK_NUMBERS = 4_000_000  # in one block's x
ONE_BLOCK = "The table is read in blocks, and other blocks may hold more such rows."

# Takes a block's units and its place, (partition, block), and returns a row for each unit.
BlockFunction = Callable[[Units, tuple[int, int]], Array]


class Block(NamedTuple):
    units: Units
    positions: Array  # increasing row numbers in the frame


@dataclass(frozen=True)
class Reader:
    """Turns the rows of a pandas frame into units."""

    design: Design
    check: Check
    missing: str

    @property
    def width(self) -> int:
        return sum(len(term.columns) for term in self.design.terms)

    @property
    def block_rows(self) -> int:
        return max(1, min(BLOCK_ROWS, BLOCK_NUMBERS // max(self.width, 1)))

    def evaluate(self, frame: pd.DataFrame) -> Block:
        missing = cast(Literal["drop", "raise"], self.missing)  # the design checks it
        units, positions = self.design.evaluate(frame, missing=missing)
        return Block(Units(*map(_read_only, (units.y, units.noise, units.x))), positions)

    def blocks(self, frame: pd.DataFrame) -> Iterator[Block]:
        """Evaluate a block at a time, leaving out blocks with no complete row."""
        for start in range(0, len(frame), self.block_rows):
            try:
                units, positions = self.evaluate(frame.iloc[start : start + self.block_rows])
            except DataError as error:
                raise DataError(f"{error} {ONE_BLOCK}") from None
            if len(units):
                yield Block(units, positions + start)

    def survey(self, index: pd.Index, blocks: Iterable[Block]) -> Survey:
        found = Survey(len(index), 0, {})
        for units, positions in blocks:
            found = found.merge(survey_rows(self.check(units), positions, index))
        return found


def no_complete_rows(columns: Iterable[Any]) -> DataError:
    names = ", ".join(map(repr, columns))
    return DataError(f"The data have no complete rows. Give rows with values for {names}.")


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def fill_frame(
    fn: BlockFunction,
    blocks: Iterable[Block],
    index: pd.Index,
    columns: pd.Index,
    dtype: np.dtype,
    partition: int = 0,
) -> pd.DataFrame:
    """A frame of `fn`'s values at the blocks' positions, and NaN elsewhere."""
    # Column-major, which is how pandas holds it.
    values = np.full((len(index), len(columns)), np.nan, dtype=dtype, order="F")
    for number, (units, positions) in enumerate(blocks):
        result = fn(units, (partition, number))
        if result.shape != (len(units), len(columns)):
            raise ValueError(f"Expected shape {(len(units), len(columns))}, not {result.shape}.")
        first, last = positions[0], positions[-1]
        values[slice(first, last + 1) if last - first < len(units) else positions] = result
    return pd.DataFrame(values, index=index.copy(), columns=columns.copy(), copy=False)
