"""Tables: the user's rows, handed to the numerical modules a block at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd

from cfmodel._base.units import Check
from cfmodel._formula import Design, build_design, needed_columns
from cfmodel._formula.names import ADD_COLUMN
from cfmodel._formula.syntax import spell
from cfmodel._tables.base import Table
from cfmodel._tables.dask_design import build_dask_design
from cfmodel._tables.dask_table import DaskTable
from cfmodel._tables.inputs import column_names, is_dask, keep_columns
from cfmodel._tables.memory_table import MemoryTable
from cfmodel.errors import FormulaError

__all__ = ["DaskTable", "MemoryTable", "Table", "open_table", "reopen_table"]

_NEW_DATA = (
    "New data need every column of the formula. For the prior alone, give a response of 0 and an "
    "infinite variance, or an exposure or degrees of freedom of 0."
)


def open_table(
    data: Any,
    formula: str,
    *,
    noise_name: str,
    noise_default: float | None,
    check: Check,
    missing: str,
    context: Mapping[str, Any] | None,
) -> Table:
    """Build the design of `formula` on `data`, and check every row."""
    with _explaining_absence(data):
        frame = keep_columns(data, needed_columns(formula, column_names(data), context=context))

    def build(rows: Any, levels: Any = None) -> Design:
        return build_design(
            formula,
            rows,
            noise_name=noise_name,
            noise_default=noise_default,
            context=context,
            levels=levels,
        )

    if not is_dask(frame):
        return MemoryTable(frame, build(frame), check=check, missing=missing)
    table = DaskTable(frame, build_dask_design(frame, build), check=check, missing=missing)
    table.validate()
    return table


def reopen_table(data: Any, design: Design, *, check: Check, missing: str) -> Table:
    """Apply an existing design to `data`. A Dask table is not read until it is used."""
    with _explaining_absence(data, _NEW_DATA):
        frame = keep_columns(data, list(design.columns))
    kind = DaskTable if is_dask(frame) else MemoryTable
    return kind(frame, design, check=check, missing=missing)


@contextmanager
def _explaining_absence(data: Any, cure: str = ADD_COLUMN) -> Iterator[None]:
    """Give an absent column the cure that fits: the formula layer sees only the column names."""
    try:
        yield
    except FormulaError as error:
        message = str(error).replace(ADD_COLUMN, cure)
        for level in data.index.names if isinstance(data, pd.DataFrame) else ():
            if message.startswith(absent := f"The data have no column {spell(str(level))}."):
                message = f"{absent} It is in the index: call reset_index() first."
        raise FormulaError(message) from None
