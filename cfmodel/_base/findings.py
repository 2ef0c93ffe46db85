"""Warnings as data. Code that treats one warning specially reads its code, and never its text."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from cfmodel.errors import CfModelWarning, ConvergenceWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclass(frozen=True)
class Finding:
    code: str  # the kind of warning, such as "negative_risk"
    text: str

    def __str__(self) -> str:
        return self.text


class Findings:
    """What a fit gathers, to show once it is done and to keep for its summary."""

    def __init__(self) -> None:
        self._found: list[Finding] = []

    def __call__(self, code: str, text: str) -> None:
        if (finding := Finding(code, text)) not in self._found:
            self._found.append(finding)

    def withdraw(self, code: str) -> None:
        self._found = [finding for finding in self._found if finding.code != code]

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._found)


def warn(code: str, text: str) -> None:
    """Warn now, at the line of the user's program that called the package."""
    warning = (ConvergenceWarning if code == "convergence" else CfModelWarning)(text)
    warning.code = code
    frame, depth, outermost = inspect.currentframe(), 1, 1
    while frame:
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = depth
        frame, depth = frame.f_back, depth + 1
    warnings.warn(warning, stacklevel=outermost + 1)
