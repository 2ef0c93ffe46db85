"""Point an older file's records at the frozen classes of its format."""

from __future__ import annotations

from collections.abc import Container
from typing import Any


def retagged(content: dict[str, Any], prefix: str, frozen: Container[str]) -> dict[str, Any]:
    def visit(node: Any) -> Any:
        if not isinstance(node, dict) or "parts" not in node:
            return node
        parts = [visit(part) for part in node["parts"]]
        if node["type"] == "record" and (tag := f"{prefix}.{parts[0]}") in frozen:
            parts[0] = tag
        return {"type": node["type"], "parts": parts}

    return {name: visit(node) for name, node in content.items()}
