"""Find a frame's columns by name, read them whatever their dtype, and find the complete rows."""

from __future__ import annotations

import difflib
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._formula.syntax import spell
from cfmodel._formula.text import text_error
from cfmodel.errors import DataError, FormulaError, OptionError

_TIMES = {"datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period"}
_NUMBERS = (numbers.Real, Decimal, np.bool_)

ADD_COLUMN = "Add the column, or pass a constant of that name in context=."


@dataclass(frozen=True)
class Subset:
    """Complete rows of a frame. The columns may share the caller's memory: never write to them."""

    columns: dict[str, pd.Series]
    positions: Array
    index: pd.Index  # of the whole frame

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: Array) -> Subset:
        columns = {name: column.iloc[rows] for name, column in self.columns.items()}
        return Subset(columns, self.positions[rows], self.index)

    def describe(self, faulty: Array) -> str:
        return describe_rows(self.index, self.positions[faulty])


def describe_rows(index: pd.Index, positions: Array) -> str:
    """As in "7 rows ('a', 'b', 'c', 'd', 'e', ...)"."""
    shown = ", ".join(map(repr, index[positions[:5]].tolist()))
    if len(positions) == 1:
        return f"row {shown}"
    return f"{len(positions):,} rows ({shown}{', ...' if len(positions) > 5 else ''})"


class Cells:
    """Some columns of a frame, and where their values are missing."""

    def __init__(
        self, frame: pd.DataFrame, labels: Iterable[Any], fills: Mapping[str, float] | None = None
    ) -> None:
        """A column that `fills` names has that number in its gaps, and so has none."""
        names, available = [str(label) for label in labels], frame.columns.tolist()
        places = zip(names, find_columns(names, available), strict=True)
        self.index = frame.index
        self.columns = {
            name: frame[available[at]] if frame.columns.is_unique else frame.iloc[:, at]
            for name, at in places
        }
        masks = {name: is_missing(column) for name, column in self.columns.items()}
        self.gaps = {name: mask for name, mask in masks.items() if mask.any()}
        for name in self.gaps.keys() & (fills := fills or {}):
            values = np.where(self.gaps[name], fills[name], self.numbers(name))
            self.columns[name] = pd.Series(values, name=name)
            del self.gaps[name]

    def present(self, names: Iterable[str] | None = None) -> Array:
        """The rows that have a value in all these columns; by default, in every one."""
        found = np.ones(len(self.index), dtype=bool)
        for name in self.gaps.keys() & (self.gaps if names is None else names):
            found &= ~self.gaps[name]
        return found

    def rows(self, kept: Array, names: Iterable[str] | None = None) -> Subset:
        """The rows that `kept` marks, which must have values in these columns."""
        positions = np.flatnonzero(kept)
        columns = {}
        for name in self.columns if names is None else names:
            column = self.columns[name]
            if len(positions) < len(column):
                values = column.array[positions]
                column = pd.Series(values, dtype=column.dtype, name=name, copy=False)
            columns[name] = standardise(column if column.name == name else column.rename(name))
        return Subset(columns, positions, self.index)

    def numbers(self, name: str, kept: Array | bool = True) -> Array:
        """One column, with NaN in its gaps and in the rows that are not `kept`. Text is refused."""
        values = np.full(len(self.index), np.nan)
        if (kept := self.present([name]) & kept).any():
            column = self.rows(kept, [name]).columns[name]
            if not is_numeric(column.cat.categories if is_categorical(column) else column):
                raise not_numeric_error(spell(name), column)
            values[kept] = column.to_numpy(dtype=np.float64)
        return values

    def describe(self, faulty: Array) -> str:
        return describe_rows(self.index, np.flatnonzero(faulty))

    def allow_dropping(self, kept: Array, missing: str) -> None:
        """Raise an error if the option `missing` forbids leaving out the other rows."""
        if missing not in ("drop", "raise"):
            raise OptionError(f'missing must be "drop" or "raise", not {missing!r}.')
        for name, mask in self.gaps.items() if missing == "raise" else ():
            if (dropped := mask & ~kept).any():
                raise DataError(
                    f"{spell(name)} is missing in {self.describe(dropped)}. "
                    'Fill in those values, or pass missing="drop" to leave the rows out.'
                )


def is_missing(column: pd.Series) -> Array:
    if column.dtype.kind == "f":
        if isinstance(column.dtype, np.dtype):
            return np.isnan(column.to_numpy())
        # Nullable and Arrow floats can hold a NaN that isna() does not report.
        return np.isnan(column.to_numpy(dtype=np.float64, na_value=np.nan))
    return np.asarray(column.isna(), dtype=bool)


def standardise(column: pd.Series) -> pd.Series:
    """Give NumPy's dtypes to a column of numbers without missing values; leave the rest."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return column.array.__arrow_array__().to_pandas().rename(column.name)
    if isinstance(dtype, pd.CategoricalDtype) or dtype == np.float64:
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


def closest(name: str, candidates: Iterable[str]) -> str | None:
    folded = {candidate.strip().lower(): candidate for candidate in candidates}
    matches = difflib.get_close_matches(name.lower(), folded, n=1)
    return folded[matches[0]] if matches else None


def is_misspelt(name: str, candidates: Iterable[str]) -> bool:
    """Whether a candidate is so like `name` that it was surely meant, as `Y` or `y_new` for `y`."""
    extended = re.compile(rf"{re.escape(name.lower())}(.|[\W_].*)?")
    folded = [candidate.strip().lower() for candidate in candidates]
    near = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.8)
    return bool(near) or any(map(extended.fullmatch, folded))


def unknown_column(name: str, available: Sequence[str]) -> FormulaError:
    message = f"The data have no column {spell(name)}."
    for other in available:
        if name in other and any(mark + name in other or name + mark in other for mark in ";\t|,"):
            return FormulaError(
                f"{message} One column is named {other!r}, so the file may have been read with "
                "the wrong separator. Check the sep= option of pd.read_csv."
            )
    if any(re.fullmatch(r"Unnamed: [1-9]\d*", text) for text in available):
        cure = "The header may lie lower in the file: see the skiprows= option of pd.read_csv."
    else:
        cure = ADD_COLUMN
    longer = (other for other in available if other.startswith(name) and spell(other) != other)
    if match := closest(name, available) or next(longer, None):
        return FormulaError(f"{message} Did you mean {spell(match)}?")
    shown = ", ".join(spell(other) for other in available[:10]) or "none"
    return FormulaError(
        f"{message} Their columns are {shown}{', ...' if len(available) > 10 else ''}. {cure}"
    )


def find_columns(names: Sequence[str], available: Sequence[Any]) -> list[int]:
    """Where each name lies among the column labels."""
    texts = [str(label) for label in available]
    counts, places = Counter(texts), {text: place for place, text in enumerate(texts)}
    for name in names:
        if name not in counts:
            raise unknown_column(name, texts)
        if counts[name] > 1:
            raise DataError(
                f"The data have {counts[name]} columns named {spell(name)}. "
                "Rename or drop all but one."
            )
    return [places[name] for name in names]
