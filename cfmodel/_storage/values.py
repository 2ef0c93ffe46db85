"""Turn values into JSON nodes and arrays, and back.

None, booleans, integers, finite floats and text stand for themselves. Anything else is a node
`{"type": kind, "parts": [...]}`, which `BUILDERS[kind]` rebuilds from its decoded parts.
"""

from __future__ import annotations

import datetime
import decimal
import math
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np

from cfmodel._base.deferred import Deferred
from cfmodel._base.units import Array
from cfmodel._storage.pandas_values import PANDAS_BUILDERS, Parts, Unstorable, split_pandas
from cfmodel._storage.schema import RECORDS, TAGS
from cfmodel.errors import SavedFitError


class Encoder:
    """Encodes values, and gathers the arrays that their nodes refer to."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def encode(self, value: Any, where: str) -> Any:
        if _is_json(value):
            return value
        if isinstance(value, Deferred):
            value = np.asarray(value)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"type": "array", "number": len(self.arrays) - 1, **_layout(value)}
        try:
            kind, parts, places = _split(value)
        except Unstorable as error:
            what, cure = error.args
            raise SavedFitError(f"The fit cannot be saved: {where} holds {what}. {cure}") from None
        if places is None:
            # Row names are the only long lists, and a call for each would be slow.
            nodes = [part if type(part) is str else self.encode(part, where) for part in parts]
        else:
            nodes = [self.encode(part, where + at) for part, at in zip(parts, places, strict=True)]
        return {"type": kind, "parts": nodes}


def is_storable(value: Any) -> bool:
    try:
        Encoder().encode(value, "")
    except (SavedFitError, RecursionError):
        return False
    return True


class Decoder:
    def __init__(self, read_array: Callable[[int], Array]) -> None:
        self.read_array = read_array

    def decode(self, node: Any) -> Any:
        if _is_json(node):
            return node
        if node["type"] == "array":
            array = self.read_array(node["number"])
            # Formats 1 and 2 do not state a layout.
            if any(node.get(name, found) != found for name, found in _layout(array).items()):
                raise ValueError(f"Array {node['number']} is not the one that was saved.")
            return array
        return BUILDERS[node["type"]](*map(self.decode, node["parts"]))


def _layout(array: Array) -> dict[str, Any]:
    return {"shape": list(array.shape), "dtype": array.dtype.str}


def _is_json(value: Any) -> bool:
    kind = type(value)
    return kind in (str, int, bool, type(None)) or (kind is float and math.isfinite(value))


def _split(value: Any) -> Parts:
    # Exact types only: a subclass would come back as something else.
    kind = type(value)
    if kind is float:
        return Parts("float", [repr(value)])
    if kind is complex:
        return Parts("complex", [value.real, value.imag])
    if kind in (list, tuple):
        return Parts(kind.__name__, value)
    if kind is dict:
        return _split_pairs("dict", [], value, "[{!r}]")
    if kind is bytes:
        return Parts("bytes", [value.hex()])
    if kind is decimal.Decimal:
        return Parts("decimal", [str(value)])
    if kind is datetime.date or (kind is datetime.datetime and value.tzinfo is None):
        return Parts(kind.__name__, [value.isoformat()])
    if kind is np.ndarray and value.dtype == object:
        return Parts("objects", [value.shape, value.ravel().tolist()])
    if isinstance(value, np.generic) and value.dtype.kind != "V":
        array = np.asarray(value)
        return Parts("scalar", [array.dtype.str, array.tobytes().hex()])
    if tag := TAGS.get(kind):
        fields = {name: getattr(value, own) for name, own in RECORDS[tag].attributes.items()}
        return _split_pairs("record", [tag], fields, ".{}")
    return split_pandas(value)


def _split_pairs(kind: str, head: list[Any], pairs: dict[Any, Any], place: str) -> Parts:
    """The head, and then each key and its value. `place` formats a key for messages."""
    places = [each for key in pairs for each in ("", place.format(key))]
    return Parts(kind, [*head, *chain(*pairs.items())], [""] * len(head) + places)


def _pairs(*parts: Any) -> dict[Any, Any]:
    return dict(zip(parts[::2], parts[1::2], strict=True))


def _objects(shape: tuple[int, ...], items: list[Any]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _record(tag: str, *fields: Any) -> Any:
    if tag not in RECORDS:
        raise SavedFitError(
            f"The file holds a {tag!r}, which this cfmodel does not know. Upgrade cfmodel."
        )
    return RECORDS[tag].build(_pairs(*fields))


BUILDERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "complex": complex,
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "dict": _pairs,
    "bytes": bytes.fromhex,
    "decimal": decimal.Decimal,
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "objects": _objects,
    "scalar": lambda dtype, data: np.frombuffer(bytes.fromhex(data), dtype)[0],
    "record": _record,
    **PANDAS_BUILDERS,
}
