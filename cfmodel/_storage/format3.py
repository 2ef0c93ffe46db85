"""How format 3's documents become those of format 4."""

from __future__ import annotations

from typing import Any


def upgrade(content: dict[str, Any]) -> dict[str, Any]:
    """The fields that format 4 adds have defaults, which are the constants of release 0.3.0."""
    return content
