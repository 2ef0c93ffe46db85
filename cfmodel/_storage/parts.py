"""What the encoders of each kind of value have in common."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple


class Parts(NamedTuple):
    """A value taken apart into simpler ones. Kinds and the order of parts are the file format."""

    kind: str
    parts: Sequence[Any]
    places: Sequence[str] | None = None  # how an error message points to each part


class Unstorable(Exception):
    """Raised with what the value is, and the cure."""
