"""Complete the formula layer's errors with what only the whole table shows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._formula.columns import describe_rows, is_missing
from cfmodel._formula.design import ALL_OR_NONE
from cfmodel._formula.names import ADD_COLUMN
from cfmodel._formula.syntax import spell
from cfmodel._formula.text import NO_BAD_CELL, is_bad_cell
from cfmodel._tables.dask_tasks import map_reduce
from cfmodel._tables.inputs import index_names, is_dask
from cfmodel.errors import DataError, FormulaError


@contextmanager
def explaining_absence(data: Any, cure: str = ADD_COLUMN) -> Iterator[None]:
    """Give an absent column the cure that fits: the formula layer sees only the column names."""
    try:
        yield
    except FormulaError as error:
        message = str(error).replace(ADD_COLUMN, cure)
        if cure == ALL_OR_NONE and message.endswith("?"):  # the guess at a name may be wrong
            message += f" {cure}"
        for name in index_names(data):
            if message.startswith(absent := f"The data have no column {spell(name)}."):
                message = f"{absent} It is in the index: call reset_index() first."
        raise FormulaError(message) from None


@contextmanager
def finding_bad_cells(frame: Any) -> Iterator[None]:
    """Quote the cell that made a column text, when it lies in a dropped row or another block."""
    try:
        yield
    except DataError as error:
        message = str(error)
        named = [name for name in frame.columns if message.startswith(f"{spell(str(name))} ")]
        if NO_BAD_CELL not in message or not named:
            raise
        search = partial(_first_bad_cell, named[0])
        if is_dask(frame):
            found = map_reduce(list(frame.to_delayed()), search, lambda first, _: first, "Reading")
        else:
            found = search(frame)
        raise DataError(message.replace(NO_BAD_CELL, found or NO_BAD_CELL)) from None


def _first_bad_cell(name: Any, frame: pd.DataFrame) -> str | None:
    places = np.flatnonzero(~is_missing(frame[name]))
    for place, value in zip(places, frame[name].iloc[places], strict=True):
        if is_bad_cell(value):
            return f"holds text, such as {value!r} in {describe_rows(frame.index, np.r_[place])}"
    return None
