"""Put columns of results beside a user's table, of whatever kind."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from cfmodel._tables.inputs import column_names, is_dask, is_lazy_polars
from cfmodel.errors import OptionError


def augmented(data: Any, summarise: Callable[[Any], Any], prefix: str) -> Any:
    """`data` beside `summarise(data)`. A query runs once for both, as its rows' order may vary."""
    if is_lazy_polars(data):
        return augmented(data.collect(), summarise, prefix).lazy()
    if is_dask(data):
        from dask.dataframe import from_delayed

        # Otherwise Dask shuffles once for the formula's columns and once for the rest.
        data = data.optimize()
        divisions = data.divisions if data.known_divisions else None
        data = from_delayed(data.to_delayed(), data._meta, divisions, verify_meta=False)
    return beside(data, summarise(data), prefix)


def beside(data: Any, results: Any, prefix: str) -> Any:
    """A new table of `data`'s kind. `results` has a row for each of its rows, in their order."""
    if not isinstance(prefix, str):
        raise OptionError(f"prefix must be text, such as 'eb_', not {prefix!r}.")
    columns = {prefix + name: results[name] for name in results.columns}
    if taken := [name for name in column_names(data) if name in columns]:
        raise OptionError(
            f"The data have a column {taken[0]!r} already. Name the new ones apart, as with "
            f"prefix='{prefix}eb_'."
        )
    if is_dask(data):
        return data.assign(**columns)
    values = {name: column.to_numpy() for name, column in columns.items()}
    if isinstance(data, pd.DataFrame):
        return data.assign(**values)
    if isinstance(data, Mapping):
        return {**data, **values}
    if hasattr(data, "with_columns"):
        polars = sys.modules["polars"]
        series = [polars.Series(name, v, nan_to_null=True) for name, v in values.items()]
        return data.with_columns(series)
    arrow = sys.modules["pyarrow"]
    arrays = [arrow.array(column, from_pandas=True) for column in values.values()]
    return type(data).from_arrays([*data.columns, *arrays], names=[*data.schema.names, *values])
