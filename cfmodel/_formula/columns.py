"""Read a frame's columns, whatever their dtype, and find the complete rows."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._formula.names import find_columns
from cfmodel._formula.syntax import spell
from cfmodel._formula.text import text_error
from cfmodel.errors import DataError

_TIMES = {"datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period"}
_NUMBERS = (numbers.Real, Decimal, np.bool_)


@dataclass(frozen=True)
class Rows:
    """Complete rows of a frame. The columns may share the caller's memory: never write to them."""

    columns: dict[str, pd.Series]
    positions: Array
    index: pd.Index  # of the whole frame

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: Array) -> Rows:
        columns = {name: column.iloc[rows] for name, column in self.columns.items()}
        return Rows(columns, self.positions[rows], self.index)

    def describe(self, faulty: Array) -> str:
        return describe_rows(self.index, self.positions[faulty])


def describe_rows(index: pd.Index, positions: Array) -> str:
    """As in "7 rows ('a', 'b', 'c', 'd', 'e', ...)"."""
    shown = ", ".join(map(repr, index[positions[:5]].tolist()))
    if len(positions) == 1:
        return f"row {shown}"
    return f"{len(positions):,} rows ({shown}{', ...' if len(positions) > 5 else ''})"


def find_gaps(frame: pd.DataFrame, labels: Sequence[Any]) -> dict[str, Array]:
    """Where values are missing, for each of these columns that lacks any."""
    masks = {name: is_missing(column) for name, column in _select(frame, labels).items()}
    return {name: mask for name, mask in masks.items() if mask.any()}


def any_gap(gaps: Mapping[str, Array], names: Iterable[str], count: int) -> Array:
    """The rows that lack a value in any of these columns."""
    masks = (gaps[name] for name in names if name in gaps)
    return reduce(np.logical_or, masks, np.zeros(count, dtype=bool))


def refuse_gaps(gaps: Mapping[str, Array], dropped: Array, index: pd.Index) -> None:
    for name, mask in gaps.items():
        if len(rows := np.flatnonzero(mask & dropped)):
            raise DataError(
                f"{spell(name)} is missing in {describe_rows(index, rows)}. "
                'Fill in those values, or pass missing="drop" to leave the rows out.'
            )


def read_rows(frame: pd.DataFrame, labels: Iterable[Any], kept: Array) -> Rows:
    """These columns in the rows that `kept` marks, where they must have values."""
    positions = np.flatnonzero(kept)
    columns = {}
    for name, column in _select(frame, labels).items():
        values = column.array[positions] if len(positions) < len(frame) else column.array
        columns[name] = standardise(pd.Series(values, dtype=column.dtype, name=name, copy=False))
    return Rows(columns, positions, frame.index)


def _select(frame: pd.DataFrame, labels: Iterable[Any]) -> dict[str, pd.Series]:
    names = [str(label) for label in labels]
    places = find_columns(names, list(frame.columns))
    return {name: frame.iloc[:, place] for name, place in zip(names, places, strict=True)}


def is_missing(column: pd.Series) -> Array:
    if column.dtype.kind == "f":
        # Nullable and Arrow floats can hold a NaN that isna() does not report.
        return np.isnan(column.to_numpy(dtype=np.float64, na_value=np.nan))
    return np.asarray(column.isna(), dtype=bool)


def standardise(column: pd.Series) -> pd.Series:
    """Give NumPy's dtypes to a column of numbers without missing values; leave the rest."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return column.array.__arrow_array__().to_pandas().rename(column.name)
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if dtype.kind in "biuf":
        wide = {"b": np.bool_, "i": np.int64, "u": np.uint64, "f": np.float64}[dtype.kind]
        return pd.Series(column.to_numpy(dtype=wide), name=column.name, copy=False)
    if len(column) and isinstance(column.iloc[0], _NUMBERS):
        values = column.to_numpy(dtype=object)
        if all(issubclass(kind, _NUMBERS) for kind in set(map(type, values))):
            inferred = pd.Series(values, name=column.name).infer_objects()
            return inferred if inferred.dtype.kind in "biuf" else inferred.astype(np.float64)
    return column


def is_numeric(values: Any) -> bool:
    dtype = values.dtype if hasattr(values, "dtype") else np.asarray(values).dtype
    return dtype.kind in "biuf"


def is_categorical(values: Any) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def is_time(values: pd.Series) -> bool:
    return values.dtype.kind in "mM" or pd.api.types.infer_dtype(values.iloc[:100]) in _TIMES


def not_numeric_error(name: str, values: pd.Series) -> DataError:
    if is_time(values):
        return DataError(
            f"{name} holds dates or times. Convert it to numbers first, such as days since a "
            f"starting date, or write C({name}) to treat each value as a label."
        )
    if values.dtype.kind == "c":
        return DataError(f"{name} holds complex numbers. Use its real part or its modulus.")
    return text_error(name, values.tolist())
