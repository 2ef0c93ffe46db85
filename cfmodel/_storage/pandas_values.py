"""Take pandas frames, indexes and arrays apart, and rebuild them with the same dtypes."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel.errors import DependencyError

_MASKED: dict[str, Any] = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}


class Parts(NamedTuple):
    """A value taken apart into simpler ones. Kinds and the order of parts are the file format."""

    kind: str
    parts: Sequence[Any]
    places: Sequence[str] | None = None  # how an error message points to each part


class Unstorable(Exception):
    """Raised with what the value is, and the cure."""


def split_pandas(value: Any) -> Parts:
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
    kind = type(value).__name__
    raise Unstorable(f"a value of type {kind}", "Replace it with plain numbers or text.")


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
        return _split_arrow(array)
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


def _split_arrow(values: Any) -> Parts:
    """Arrow's own IPC format would copy the bytes beneath nulls, which are not reproducible."""
    import pyarrow as pa

    array = _unwrap(values)
    kind = array.type
    if pa.types.is_dictionary(kind):
        parts = [_wrap(array.indices), _wrap(array.dictionary), kind.ordered]
        return Parts("arrow_dictionary", parts)
    description = _describe_arrow_type(kind)
    if pa.types.is_temporal(kind):
        array = array.view(pa.int32() if kind.bit_width == 32 else pa.int64())
    if array.type in (pa.bool_(), pa.float32(), pa.float64()) or pa.types.is_integer(array.type):
        data = array.fill_null(False if array.type == pa.bool_() else 0)
        numbers = [part.to_numpy(zero_copy_only=False) for part in (data, array.is_null())]
        return Parts("arrow_numbers", [description, *numbers])
    return Parts("arrow_items", [description, array.to_pylist()])


def _unwrap(values: Any) -> Any:
    chunked = values.__arrow_array__()
    return chunked.combine_chunks() if len(chunked) else _pyarrow().array([], chunked.type)


def _wrap(array: Any) -> Any:
    return pd.arrays.ArrowExtensionArray(array)


def _describe_arrow_type(kind: Any) -> tuple[Any, ...]:
    import pyarrow as pa

    if pa.types.is_timestamp(kind):
        return ("timestamp", kind.unit, kind.tz)
    if pa.types.is_decimal(kind):
        return ("decimal", kind.precision, kind.scale, kind.bit_width)
    try:
        pa.type_for_alias(str(kind))
    except ValueError:
        raise Unstorable(
            f"values of the Arrow type {kind}", "Convert them to numbers or text."
        ) from None
    return ("alias", str(kind))


def _pyarrow() -> Any:
    try:
        import pyarrow
    except ImportError as error:
        raise DependencyError(
            "The saved fit holds Arrow columns. Install pyarrow: pip install pyarrow"
        ) from error
    return pyarrow


def _arrow_type(form: str, *details: Any) -> Any:
    pa = _pyarrow()
    if form == "decimal":
        precision, scale, bits = details
        return getattr(pa, f"decimal{bits:d}")(precision, scale)
    return {"timestamp": pa.timestamp, "alias": pa.type_for_alias}[form](*details)


def _arrow_numbers(description: tuple[Any, ...], data: Array, mask: Array) -> Any:
    return _wrap(_pyarrow().array(data, mask=mask).view(_arrow_type(*description)))


def _arrow_items(description: tuple[Any, ...], items: list[Any]) -> Any:
    return _wrap(_pyarrow().array(items, type=_arrow_type(*description)))


def _arrow_dictionary(indices: Any, dictionary: Any, ordered: bool) -> Any:
    arrays = map(_unwrap, (indices, dictionary))
    return _wrap(_pyarrow().DictionaryArray.from_arrays(*arrays, ordered=ordered))


PANDAS_BUILDERS: dict[str, Callable[..., Any]] = {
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
    "arrow_numbers": _arrow_numbers,
    "arrow_items": _arrow_items,
    "arrow_dictionary": _arrow_dictionary,
}
