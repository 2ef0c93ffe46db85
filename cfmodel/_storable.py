"""The list of classes that a saved fit may hold."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T", bound=type)

CLASSES: dict[str, type] = {}


def storable(tag: str) -> Callable[[T], T]:
    """Let a dataclass be saved under `tag`.

    The tag and the field names are part of the file format: changing one needs a migration.
    """

    def register(cls: T) -> T:
        CLASSES[tag] = cls
        return cls

    return register
