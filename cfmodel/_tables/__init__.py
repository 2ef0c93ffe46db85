"""Tables: the user's rows, handed to the numerical modules a block at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Check
from cfmodel._families.base import Family
from cfmodel._formula import Design, build_design, parse_formula
from cfmodel._formula.columns import ADD_COLUMN, describe_rows, is_missing, is_misspelt
from cfmodel._formula.design import ALL_OR_NONE, columns_named
from cfmodel._formula.syntax import spell
from cfmodel._formula.text import NO_BAD_CELL, is_bad_cell
from cfmodel._tables.blocks import Reader
from cfmodel._tables.dask_design import build_dask_design
from cfmodel._tables.dask_tasks import map_reduce
from cfmodel._tables.inputs import column_names, index_names, is_dask, keep_columns
from cfmodel._tables.long import with_conditions
from cfmodel._tables.table import Table
from cfmodel.errors import DataError, FormulaError

__all__ = ["Reader", "Table", "open_covariates", "open_new", "open_table", "reopen_table"]


def open_table(
    data: Any,
    formula: str,
    *,
    noise_name: str,
    noise_default: float | None,
    check: Check,
    missing: str,
    context: Mapping[str, Any] | None,
    censored: bool = False,
    quiet: bool = False,
    extra_columns: Mapping[str, str | tuple[str, ...]] | None = None,
    across: tuple[str, ...] = (),
    null: tuple[str, str] | None = None,
) -> Table:
    """Build the design of `formula` on `data`, and check every row.

    With `censored`, a row that lacks only its response is kept, with y = NaN. `extra_columns` is
    as in `Design`. `across` names a long table's columns of units and of conditions. `null`
    names a column of nulls, and the family's link.
    """
    extra_columns, (null_column, link) = dict(extra_columns or {}), null or (None, None)
    with _explaining_absence(data):
        parsed = parse_formula(formula, column_names(data), context, null_column)
        names = [*map(str, parsed.columns), *columns_named(extra_columns), *across]
        frame = keep_columns(data, list(dict.fromkeys(names)))
    build = partial(
        build_design,
        parsed,
        noise_name=noise_name,
        noise_default=noise_default,
        censored=censored,
        quiet=quiet,
    )
    with _finding_bad_cells(frame):
        if is_dask(frame):
            optional = parsed.response_only if censored else parsed.noise_only if parsed.df else ()
            design = build_dask_design(
                frame[parsed.columns], build, {*optional, *parsed.pooled_only}
            )
        else:
            design = build(frame)
        design = replace(design, extra_columns=extra_columns, null_link=link)
        design = with_conditions(design, frame, *across) if across else design
        table = Table(frame, Reader(design, check, missing, censored), data)
        table.row_counts()
    return table


def reopen_table(
    data: Any, reader: Reader, columns: Iterable[Any] | None = None, cure: str = ALL_OR_NONE
) -> Table:
    """Read some `columns` of `data`, or all that the design has. A Dask table is read when used."""
    with _explaining_absence(data, cure):
        frame = keep_columns(data, list(reader.design.all_columns if columns is None else columns))
    with _finding_bad_cells(frame):
        return Table(frame, reader, data)


def open_new(
    data: Any, design: Design, family: Family, *, missing: str, censored: bool = False
) -> Table:
    """Read new data, where an unsampled unit gets y = NaN and a noise that says nothing.

    That is a row with such a noise and no response, or every row if there are only covariates.
    """
    design = replace(design, noise_name=family.noise_name)
    reader = Reader(design, family.checks.problems, missing, censored, "new")
    available = [str(name) for name in column_names(data)]
    read = [str(name) for name in design.all_columns]
    absent = [name for name in read if name not in available]
    unread = [
        name for name in (*available, *index_names(data)) if name not in read or name in absent
    ]
    response = set(design.response_variable.expression.columns) - set(design.covariate_columns)
    if not response or response - set(absent) or any(is_misspelt(name, unread) for name in absent):
        return reopen_table(data, reader)
    if set(read) - set(absent) <= set(design.covariate_columns):
        return open_covariates(data, design, family, missing=missing)
    needed = [*design.covariate_columns, *design.noise_variable.expression.columns]
    return reopen_table(data, replace(reader, rows="unsampled"), dict.fromkeys(needed))


def open_covariates(
    data: Any, design: Design, family: Family, *, missing: str, lenient: bool = False
) -> Table:
    """Read only the covariates of `data`, so that every row is an unsampled unit.

    A fit's own rows are read `lenient`ly, as those that it did not use may have undefined terms.
    """
    design = replace(design, noise_name=family.noise_name)
    reader = Reader(design, family.checks.problems, missing, rows="covariates", lenient=lenient)
    # Without covariates, any column will tell how many rows there are.
    columns = design.covariate_columns or column_names(data)[:1]
    return reopen_table(data, reader, columns, "Add the column.")


@contextmanager
def _explaining_absence(data: Any, cure: str = ADD_COLUMN) -> Iterator[None]:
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
def _finding_bad_cells(frame: Any) -> Iterator[None]:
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
