"""The warnings that a fit gathers, to show once it is done and to keep for its summary."""

from __future__ import annotations


class Notes:
    def __init__(self) -> None:
        self._by_topic: dict[str, str | None] = {}

    def __call__(self, text: str | None, topic: str | None = None) -> None:
        """Add a warning once. It replaces any on the same `topic`, which None withdraws."""
        self._by_topic[topic or text or ""] = text

    @property
    def texts(self) -> list[str]:
        return [text for text in self._by_topic.values() if text]
