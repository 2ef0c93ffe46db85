"""Take Arrow-backed pandas arrays apart, and rebuild them.

Arrow's own IPC format would copy the unused bytes beneath nulls, which are not reproducible.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from cfmodel._base.units import Array
from cfmodel._storage.parts import Parts, Unstorable
from cfmodel.errors import DependencyError


def split(values: Any) -> Parts:
    import pyarrow as pa

    array = _unwrap(values)
    kind = array.type
    if pa.types.is_dictionary(kind):
        parts = [_wrap(array.indices), _wrap(array.dictionary), kind.ordered]
        return Parts("arrow_dictionary", parts)
    description = _describe(kind)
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


def _describe(kind: Any) -> tuple[Any, ...]:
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


def _type(form: str, *details: Any) -> Any:
    pa = _pyarrow()
    if form == "decimal":
        precision, scale, bits = details
        return getattr(pa, f"decimal{bits:d}")(precision, scale)
    return {"timestamp": pa.timestamp, "alias": pa.type_for_alias}[form](*details)


def _numbers(description: tuple[Any, ...], data: Array, mask: Array) -> Any:
    return _wrap(_pyarrow().array(data, mask=mask).view(_type(*description)))


def _items(description: tuple[Any, ...], items: list[Any]) -> Any:
    return _wrap(_pyarrow().array(items, type=_type(*description)))


def _dictionary(indices: Any, dictionary: Any, ordered: bool) -> Any:
    arrays = map(_unwrap, (indices, dictionary))
    return _wrap(_pyarrow().DictionaryArray.from_arrays(*arrays, ordered=ordered))


BUILDERS: dict[str, Callable[..., Any]] = {
    "arrow_numbers": _numbers,
    "arrow_items": _items,
    "arrow_dictionary": _dictionary,
}
