"""How one class is saved."""

from __future__ import annotations

from collections.abc import Mapping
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
