"""Take pandas frames, indexes and arrays apart, and rebuild them with the same dtypes."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._storage import arrow_values
from cfmodel._storage.parts import Parts, Unstorable

_MASKED: dict[str, Any] = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}


def split(value: Any) -> Parts | None:
    if value is pd.NA or value is pd.NaT:
        return Parts("NA" if value is pd.NA else "NaT", [])
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        places = [".index", ".columns", *(f"[{name!r}]" for name in value.columns)]
        return Parts("frame", [value.index, value.columns, *columns], places)
    if isinstance(value, pd.Index):
        return _split_index(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _split_array(value)
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval):
        return Parts("element", [_values(pd.Index([value]))])
    return None


def _values(holder: Any) -> Any:
    return holder.to_numpy() if isinstance(holder.dtype, np.dtype) else holder.array


def _split_index(index: pd.Index) -> Parts:
    if isinstance(index, pd.RangeIndex):
        return Parts("range_index", [index.start, index.stop, index.step, index.name])
    if isinstance(index, pd.MultiIndex):
        codes = [np.asarray(level) for level in index.codes]
        return Parts("multi_index", [list(index.levels), codes, list(index.names)])
    frequency = None
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        frequency = index.freqstr
    return Parts("index", [_values(index), index.name, frequency])


def _split_array(array: Any) -> Parts:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Parts("categorical", [array.codes, array.categories, bool(array.ordered)])
    if isinstance(dtype, pd.StringDtype):
        texts = array.to_numpy(dtype=object, na_value=None).tolist()
        texts = [text if text is None else str(text) for text in texts]
        return Parts("strings", [texts, dtype.storage, dtype.na_value is pd.NA])
    if isinstance(dtype, pd.ArrowDtype):
        return arrow_values.split(array)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return Parts("zoned", [array.tz_convert(None).to_numpy(), _zone(dtype.tz)])
    if isinstance(dtype, pd.PeriodDtype):
        return Parts("periods", [array.asi8, dtype.name])
    if isinstance(dtype, pd.IntervalDtype):
        return Parts("intervals", [array.left, array.right, array.closed])
    if isinstance(dtype, pd.SparseDtype):
        return Parts("sparse", [array.to_dense(), dtype.fill_value, array.kind])
    if type(array) in _MASKED.values():
        data = array.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return Parts("masked", [data, array.isna()])
    raise Unstorable(f"values of dtype {dtype}", "Convert them to numbers or text.")


def _zone(zone: datetime.tzinfo) -> str | float:
    """An IANA name, or a fixed offset in seconds."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo, pytz
    if name:
        return name
    offset = zone.utcoffset(None)
    if offset is None:
        raise Unstorable(
            f"times in the unnamed zone {zone!r}", "Convert them, as with tz_convert('UTC')."
        )
    return offset.total_seconds()


def _frame(index: pd.Index, names: pd.Index, *columns: Any) -> pd.DataFrame:
    # Stating each dtype stops pandas from inferring another for objects.
    series = {j: pd.Series(v, dtype=v.dtype, copy=False) for j, v in enumerate(columns)}
    if any(len(column) != len(index) for column in columns):
        raise ValueError("The columns differ in length.")
    frame = pd.DataFrame(series, index=pd.RangeIndex(len(index)), copy=False)
    frame.index, frame.columns = index, names
    return frame


def _index(values: Any, name: Any, frequency: str | None) -> pd.Index:
    index: Any = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    if frequency is not None:
        with suppress(ValueError):  # a custom calendar has no name that restores it
            index = type(index)(index, freq=frequency)
    return index


def _strings(texts: list[str | None], storage: str, uses_na: bool) -> Any:
    """Text in the saved dtype, or the nearest that this pandas has."""
    options: dict[str, Any] = {} if uses_na else {"na_value": np.nan}
    candidate: Any
    for candidate in (storage, "python"):
        try:
            dtype = pd.StringDtype(candidate, **options)
        except (ImportError, TypeError, ValueError):
            continue
        return pd.array(texts, dtype=dtype)
    return np.array([np.nan if text is None else text for text in texts], dtype=object)


def _zoned(utc: Array, zone: Any) -> Any:
    if not isinstance(zone, str):
        zone = datetime.timezone(datetime.timedelta(seconds=zone))
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).array


def _categorical(codes: Any, categories: pd.Index, ordered: bool) -> Any:
    return pd.Categorical.from_codes(codes, dtype=pd.CategoricalDtype(categories, ordered))


BUILDERS: dict[str, Callable[..., Any]] = {
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "frame": _frame,
    "index": _index,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "element": lambda values: pd.Index(values)[0],
    "categorical": _categorical,
    "strings": _strings,
    "zoned": _zoned,
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=dtype),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "sparse": lambda dense, fill, kind: pd.arrays.SparseArray(dense, fill_value=fill, kind=kind),
    "masked": lambda data, mask: _MASKED[data.dtype.kind](data, mask),
}
