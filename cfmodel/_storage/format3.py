"""How format 3's documents become those of format 4."""

from __future__ import annotations

from typing import Any


def upgrade(content: dict[str, Any]) -> dict[str, Any]:
    """The fields that format 4 adds have defaults, which are the constants of release 0.3.0."""
    return {name: _visit(node) for name, node in content.items()}


def _visit(node: Any) -> Any:
    if not isinstance(node, dict) or "parts" not in node:
        return node
    parts = [_visit(part) for part in node["parts"]]
    if node["type"] == "record" and parts[0] == "prior_model":
        return _with_components(dict(zip(parts[1::2], parts[2::2], strict=True)))
    return {"type": node["type"], "parts": parts}


def _with_components(model: dict[str, Any]) -> Any:
    """Earlier formats name the prior's components by flags."""
    spike, ladder, slabs, skewed = map(model.pop, ("spike", "ladder", "slabs", "skewed"))
    found = [_components(ladder, "spread", *["skew"] * skewed), _components(slabs)]
    if spike == "point":
        found.insert(0, _components(_tuple(0.0), "spread"))
    elif spike == "narrow":
        found.insert(0, _components(_tuple(1.0), "spread", "width"))
    return _record("prior_model", **model, components=_tuple(*found))


def _components(multiples: Any, *parts: str) -> Any:
    return _record("components", multiples=multiples, parts=_tuple(*parts))


def _record(tag: str, **fields: Any) -> Any:
    return {"type": "record", "parts": [tag, *(part for pair in fields.items() for part in pair)]}


def _tuple(*items: Any) -> Any:
    return {"type": "tuple", "parts": list(items)}
