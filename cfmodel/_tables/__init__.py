"""Tables: the user's rows, handed to the numerical modules a block at a time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cfmodel._formula import Design, build_design, needed_columns
from cfmodel._tables.base import Table
from cfmodel._tables.dask_design import build_dask_design
from cfmodel._tables.dask_table import DaskTable
from cfmodel._tables.inputs import column_names, is_dask, keep_columns
from cfmodel._tables.memory_table import MemoryTable
from cfmodel._units import Check

__all__ = ["DaskTable", "MemoryTable", "Table", "open_table", "reopen_table"]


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
    frame = keep_columns(data, list(design.columns))
    kind = DaskTable if is_dask(frame) else MemoryTable
    return kind(frame, design, check=check, missing=missing)
