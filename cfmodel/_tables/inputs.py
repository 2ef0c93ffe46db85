"""Recognise the kinds of table that users pass, and copy out the columns that are needed."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._formula.columns import find_columns
from cfmodel.errors import DataError


def is_from(value: Any, module: str, *classes: str) -> bool:
    # A library that was never imported cannot have made the value.
    loaded = sys.modules.get(module)
    return any(isinstance(value, getattr(loaded, name, ())) for name in classes)


def is_lazy_polars(data: Any) -> bool:
    return is_from(data, "polars", "LazyFrame")


def is_dask(data: Any) -> bool:
    return is_from(data, "dask.dataframe", "DataFrame")


def column_names(data: Any) -> list[Any]:
    if isinstance(data, pd.DataFrame) or is_dask(data):
        if data.columns.nlevels > 1:
            raise DataError(
                "The data have several levels of column names. Give each column one name."
            )
        return list(data.columns)
    if is_from(data, "polars", "DataFrame", "LazyFrame"):
        return list(data.collect_schema().names())
    if is_from(data, "pyarrow", "Table", "RecordBatch"):
        return list(data.schema.names)
    if isinstance(data, Mapping):
        return list(data)
    raise DataError(
        "The data must be a pandas, polars or Dask DataFrame, an Arrow Table or a dict of "
        f"columns, not {type(data).__name__}. Read or convert them first, as with "
        "pandas.read_csv(path) or pandas.DataFrame(data)."
    )


def column_label(data: Any, name: str) -> Any:
    """The table's own label, which need not be text, for a column that the user has named."""
    available = column_names(data)
    return available[find_columns([name], available)[0]]


def index_names(data: Any) -> list[str]:
    frame = data._meta if is_dask(data) else data
    levels = frame.index.names if isinstance(frame, pd.DataFrame) else ()
    return [str(name) for name in levels if name is not None]


def keep_columns(data: Any, names: list[Any]) -> Any:
    """The named columns: lazily for Dask, and otherwise as a pandas frame that shares nothing."""
    available = column_names(data)
    places = find_columns([str(name) for name in names], available)
    names = [available[place] for place in places]
    if is_dask(data):
        # Dask's optimiser fails if it moves a choice of columns past categorize().
        if any(type(step).__name__ == "Categorize" for step in data.expr.walk()):
            return data.map_partitions(itemgetter(names), meta=data._meta[names])
        return data[names]
    if isinstance(data, pd.DataFrame):
        columns = {name: data[name].array.copy() for name in names}
        return pd.DataFrame(columns, index=data.index.copy(deep=True), copy=False)
    if is_lazy_polars(data):
        data = _collected(data.select(sys.modules["polars"].nth(places)))
    return _from_columns({name: data[name] for name in names})


def _collected(query: Any) -> Any:
    """A polars query's rows. One that groups or joins is run twice, to see if its order lasts."""
    rows = query.collect()
    if re.search("AGGREGATE|JOIN|UNIQUE|UNION", query.explain(optimized=False)):
        from polars.testing import assert_frame_equal

        try:
            assert_frame_equal(rows, query.collect())
        except AssertionError:
            warn(
                "row_order",
                "This LazyFrame gives its rows in another order each time that it runs, so the "
                "results will not line up with it. Call .collect() first, or use augment.",
            )
    return rows


def _from_columns(given: dict[Any, Any]) -> pd.DataFrame:
    # pandas would align Series by label and invent rows; a table's columns pair by position.
    labelled = [(name, v.index) for name, v in given.items() if isinstance(v, pd.Series)]
    for name, labels in labelled[1:]:
        if not labels.equals(labelled[0][1]):
            raise DataError(
                f"Columns {labelled[0][0]!r} and {name!r} have different row labels. "
                "Align them in one DataFrame first."
            )
    columns = {name: _column(name, values) for name, values in given.items()}
    lengths = {name: len(v) for name, v in columns.items() if not pd.api.types.is_scalar(v)}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise DataError(f"The columns differ in length: {found}. Give each one value for each row.")
    index = labelled[0][1] if labelled else pd.RangeIndex(max(lengths.values(), default=1))
    return pd.DataFrame(columns, index=index.copy(deep=True), copy=True)


def _column(name: Any, values: Any) -> Any:
    if is_from(values, "polars", "Series"):
        values = _from_polars(name, values)
    elif is_from(values, "pyarrow", "Array", "ChunkedArray"):
        values = _from_arrow(name, values)
    if pd.api.types.is_scalar(values):
        return values
    if isinstance(values, Mapping) or getattr(values, "ndim", 1) != 1:
        raise _not_flat(name)
    try:
        return pd.Series(values, copy=False).array
    except (TypeError, ValueError) as error:
        raise _not_flat(name) from error


def _not_flat(name: Any) -> DataError:
    return DataError(
        f"Column {name!r} is not a flat sequence. Give it one number or label for each row."
    )


def _from_polars(name: Any, series: Any) -> Any:
    """Convert through NumPy, since polars' own `to_pandas` needs pyarrow."""
    polars = sys.modules["polars"]
    dtype = series.dtype
    if dtype.is_nested():
        raise _not_flat(name)
    if dtype == polars.Enum:
        codes = series.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, categories=dtype.categories.to_list())
    if dtype == polars.Categorical:
        return pd.Categorical(series.cast(polars.String).to_numpy())
    if dtype.is_decimal() or dtype == polars.Null or str(dtype).endswith("Int128"):
        return series.cast(polars.Float64).to_numpy()
    if series.null_count() and (dtype.is_integer() or dtype == polars.Boolean):
        masked = pd.arrays.IntegerArray if dtype.is_integer() else pd.arrays.BooleanArray
        return masked(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    if dtype == polars.Datetime and dtype.time_zone:
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    return series.to_numpy()


def _from_arrow(name: Any, array: Any) -> Any:
    arrow = sys.modules["pyarrow"]
    kind = array.type
    if arrow.types.is_nested(kind):
        raise _not_flat(name)
    if arrow.types.is_decimal(kind) or arrow.types.is_null(kind):
        array = array.cast(arrow.float64())
    elif array.null_count and arrow.types.is_boolean(kind):
        return array.to_pandas(types_mapper={kind: pd.BooleanDtype()}.get)
    elif array.null_count and arrow.types.is_integer(kind):
        nullable = pd.api.types.pandas_dtype(str(kind).replace("u", "U").replace("i", "I"))
        return array.to_pandas(types_mapper={kind: nullable}.get)
    return array.to_pandas(date_as_object=False)
