"""Rewrite the JSON of each earlier format as that of the next."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from cfmodel._storage.schema import RECORDS

# Takes a record's tag, its fields and the family of its fit, and returns the record's new node.
Rewrite = Callable[[str, dict[str, Any], str], Any]

_EXTRA_SHAPE = {"poisson": 0.25, "binomial": 0.02}


def _each_record(rewrite: Rewrite, content: dict[str, Any]) -> dict[str, Any]:
    def visit(node: Any, family: str) -> Any:
        if not isinstance(node, dict) or "parts" not in node:
            return node
        if node["type"] != "record":
            return node | {"parts": [visit(part, family) for part in node["parts"]]}
        tag, *pairs = node["parts"]
        fields = dict(zip(pairs[::2], pairs[1::2], strict=True))
        family = "gamma" if tag == "moderation" else fields.get("family_name", family)
        return rewrite(tag, {name: visit(each, family) for name, each in fields.items()}, family)

    return {name: visit(node, "") for name, node in content.items()}


def _to_frozen(prefix: str, tag: str, fields: dict[str, Any], family: str) -> Any:
    """Point a record at the frozen class of its format, if there is one."""
    return _record(prefix + tag if prefix + tag in RECORDS else tag, **fields)


def _from_format3(tag: str, fields: dict[str, Any], family: str) -> Any:
    """The fields that format 4 adds have defaults, which are the constants of release 0.3.0."""
    if tag == "fit":  # its warnings were texts, with no codes
        notes = (_record("finding", code="", text=text) for text in fields["notes"]["parts"])
        fields["notes"] = _tuple(*notes)
    if tag == "prior_model":
        return _with_components(fields | {"extra_shape": _EXTRA_SHAPE.get(family, 0.0)})
    return _record(tag, **fields)


def _with_components(model: dict[str, Any]) -> Any:
    """Earlier formats name the prior's components by flags."""
    spike, ladder, slabs, skewed = map(model.pop, ("spike", "ladder", "slabs", "skewed"))
    found = [_components(ladder, "spread", *["skew"] * skewed), _components(slabs)]
    if spike == "point":
        found.insert(0, _components(_tuple(0.0), "spread"))
        model["null"] = model["centre"]
    elif spike == "narrow":
        found.insert(0, _components(_tuple(1.0), "spread", "width"))
    return _record("prior_model", **model, components=_tuple(*found))


def _components(multiples: Any, *parts: str) -> Any:
    return _record("components", multiples=multiples, parts=_tuple(*parts))


def _record(tag: str, /, **fields: Any) -> Any:
    return {"type": "record", "parts": [tag, *(part for pair in fields.items() for part in pair)]}


def _tuple(*items: Any) -> Any:
    return {"type": "tuple", "parts": list(items)}


# MIGRATIONS[v] rewrites the encoded content of a version v file as that of version v + 1.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {
    1: partial(_each_record, partial(_to_frozen, "format1.")),
    2: partial(_each_record, partial(_to_frozen, "format2.")),
    3: partial(_each_record, _from_format3),
}
