"""How format 3's documents become those of format 4."""

from __future__ import annotations

from typing import Any

_EXTRA_SHAPE = {"poisson": 0.25, "binomial": 0.02}


def upgrade(content: dict[str, Any]) -> dict[str, Any]:
    """The fields that format 4 adds have defaults, which are the constants of release 0.3.0."""
    return {name: _visit(node) for name, node in content.items()}


def _visit(node: Any, family: str = "") -> Any:
    if not isinstance(node, dict) or "parts" not in node:
        return node
    if node["type"] != "record":
        return {"type": node["type"], "parts": [_visit(part, family) for part in node["parts"]]}
    tag, *pairs = node["parts"]
    fields = dict(zip(pairs[::2], pairs[1::2], strict=True))
    family = "gamma" if tag == "moderation" else fields.get("family_name", family)
    fields = {name: _visit(value, family) for name, value in fields.items()}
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
