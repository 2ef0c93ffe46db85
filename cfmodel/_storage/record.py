"""How one class is saved."""

from __future__ import annotations

from collections.abc import Container, Mapping
from typing import Any


class Record:
    """The names under which a class's fields are stored.

    The names belong to the file format, and the class to the code. Give a name by position while
    its attribute is called the same, and as ``stored="attribute"`` once that has been renamed.
    """

    def __init__(self, cls: type, /, *names: str, **renamed: str) -> None:
        self.cls = cls
        self.attributes = {name: name for name in names} | renamed
        self.ignored: frozenset[str] = frozenset()

    def ignoring(self, *names: str) -> Record:
        """Skip these fields, which older files hold and nothing needs now."""
        self.ignored = frozenset(names)
        return self

    def build(self, stored: Mapping[str, Any]) -> Any:
        """A field that an older file lacks takes the class's default."""
        wanted = (name for name in stored if name not in self.ignored)
        return self.cls(**{self.attributes[name]: stored[name] for name in wanted})


def retagged(content: dict[str, Any], prefix: str, frozen: Container[str]) -> dict[str, Any]:
    """Point an older file's records at the frozen classes of its format."""

    def visit(node: Any) -> Any:
        if not isinstance(node, dict) or "parts" not in node:
            return node
        parts = [visit(part) for part in node["parts"]]
        if node["type"] == "record" and (tag := f"{prefix}.{parts[0]}") in frozen:
            parts[0] = tag
        return {"type": node["type"], "parts": parts}

    return {name: visit(node) for name, node in content.items()}
