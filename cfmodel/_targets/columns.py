"""Arguments with a value for each row: the name of a column, or the values themselves.

Such a *column* is a pandas Series as it is read, and an array once it is converted. For a Dask
table it is a Dask Series throughout.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._tables import Table
from cfmodel._tables.dask_tasks import map_aligned, map_reduce
from cfmodel._tables.inputs import column_names, is_dask, keep_columns
from cfmodel.errors import CfModelError, DataError, OptionError

_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")


@dataclass(frozen=True)
class NamedColumns:
    kept: Any  # a frame of our own copies, such as the formula's columns
    source: Any = None  # the user's table, for the others. A saved fit has none.

    def read(self, name: str, value: Any) -> Any:
        """The Series for the argument `name`, from the name of a column or from values."""
        kept, lazy = self.kept, is_dask(self.kept)
        if isinstance(value, str):
            return self._named(name, value)
        if hasattr(value, "to_delayed"):
            if not lazy:
                raise OptionError(
                    f"{name} is a Dask object, and the table is in memory. Compute it."
                )
            is_series = value.ndim == 1 and hasattr(value, "index")
            if is_series and value.npartitions == kept.npartitions:
                return value
        if lazy:
            raise _not_aligned(name)
        return _from_values(name, value, kept.index)

    def converted(
        self, name: str, values: Any, convert: Callable[[pd.Series], Array], dtype: Any = float
    ) -> Any:
        """`convert` of a Series from `read`, or of one value for every row."""

        def on_part(frame: pd.DataFrame, part: Any) -> pd.Series:
            if not isinstance(part, pd.Series):
                part = pd.Series(part, index=frame.index)
            elif not part.index.equals(frame.index):
                raise _not_aligned(name)
            return pd.Series(convert(part), index=frame.index, copy=False)

        if not is_dask(self.kept):
            return on_part(self.kept, values).to_numpy()
        meta = pd.Series(index=self.kept._meta.index, dtype=dtype)
        return map_aligned(on_part, self.kept, values, meta=meta)

    def _named(self, name: str, column: str) -> Any:
        kept = self.kept
        if found := [each for each in kept.columns if str(each) == column]:
            return kept[found[0]]
        if not is_dask(kept) and column in kept.index.names:
            return pd.Series(kept.index.get_level_values(column), index=kept.index)
        cure = f"Pass its values, as in {name}=data[{column!r}]."
        if self.source is None:
            listed = ", ".join(repr(str(each)) for each in kept.columns)
            raise OptionError(
                f"{name}={column!r} is not one of the columns that are kept here "
                f"({f'only {listed}' if listed else 'none'}). {cure}"
            )
        available = set(map(str, column_names(self.source)))
        if column not in available:
            raise OptionError(f"{name}={column!r} is not a column of the data. Check its name.")
        # The user may have changed the table since, so its rows must still be the kept ones.
        if available.issuperset(map(str, kept.columns)):
            again = keep_columns(self.source, [*kept.columns, column])
            if is_dask(kept) or again[kept.columns].equals(kept):
                return again[again.columns[-1]]
        raise DataError(
            f"The data have changed since they were read, so {column!r} may not line up with "
            f"these results. {cure}"
        )


def formula_columns(covariates: Table) -> Any:
    """Those in the source of a table of covariates, such as an exposure, which a prior ignores."""
    data, frame = covariates.source, covariates.frame
    wanted = set(map(str, (*covariates.design.all_columns, *frame.columns)))
    try:
        kept = keep_columns(data, [name for name in column_names(data) if str(name) in wanted])
    except CfModelError:  # the others may hold anything
        return frame
    return kept if covariates.lazy or len(kept) == len(frame) else frame


def map_columns(fn: Callable[..., Array], first: Any, *others: Any, dtype: Any = float) -> Any:
    """`fn` of converted columns, row by row. Any but the first may be one number."""
    if isinstance(first, np.ndarray):
        return fn(first, *others)

    def on_part(*parts: Any) -> pd.Series:
        return pd.Series(fn(*map(np.asarray, parts)), index=parts[0].index)

    return map_aligned(
        on_part, first, *others, meta=pd.Series(index=first._meta.index, dtype=dtype)
    )


def add_over_rows(fn: Callable[..., Array], first: Any, *others: Any) -> Array:
    """The sum over the partitions of `fn` of converted columns."""
    if isinstance(first, np.ndarray):
        return fn(first, *others)

    def in_one_cell(*parts: Any) -> pd.Series:
        return pd.Series([fn(*map(np.asarray, parts))], dtype=object)

    cells = map_aligned(in_one_cell, first, *others, meta=pd.Series(dtype=object))
    return map_reduce(list(cells.to_delayed()), pd.Series.item, np.add, "Grouping")


def read_numbers(name: str, values: pd.Series) -> Array:
    """NaN where one is missing."""
    if pd.api.types.infer_dtype(values) not in _NUMBERS:
        raise DataError(f"{name} must hold numbers, or True and False. Convert them.")
    return values.to_numpy(dtype=float, na_value=np.nan, copy=True)


def _from_values(name: str, value: Any, index: pd.Index) -> pd.Series:
    wanted = f"{name} must be the name of a column, or {len(index):,} values: one for each row"
    if isinstance(value, pd.Series) and len(value) == len(index):
        if not value.index.equals(index):
            raise OptionError(f"The index of {name} is not the data's. Reindex it to match.")
        return value
    try:
        shape = np.shape(value)
    except ValueError:
        shape = ()
    if name in ("by", "groups") and len(shape) == 2 and len(index) in shape:
        raise OptionError(f"{wanted}. To cross columns, pass pd.MultiIndex.from_frame(columns).")
    if shape != (len(index),):
        raise OptionError(f"{wanted}, not {shape[0]:,}." if len(shape) == 1 else f"{wanted}.")
    if isinstance(value, pd.MultiIndex):
        value = value.to_flat_index()
    values = value if isinstance(value, list | pd.Categorical | pd.Index) else np.asanyarray(value)
    return pd.Series(values, name=getattr(value, "name", None)).set_axis(index)


def _not_aligned(name: str) -> OptionError:
    return OptionError(
        f"For a Dask table, {name} must be the name of a column, or a Dask Series with the table's "
        f"rows and partitions, as in {name}=table['column']."
    )
