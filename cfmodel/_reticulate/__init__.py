"""The Python side of the R package.

Only lists, dicts, text, scalars and bytes cross, since some versions of reticulate cannot convert
NumPy 2 arrays or pandas 3 frames. Nothing is kept between calls: R holds each fit as saved bytes.
A module here that defines `ACTIONS` is found without being listed.
"""

from __future__ import annotations

import importlib
import pkgutil
from typing import Any

from cfmodel._reticulate.replies import reply_of
from cfmodel._reticulate.wording import Wording

__all__ = ["PROTOCOL", "answer"]

# Raise this, here and in r_bridge/R/setup.R, when a request or a reply changes shape.
PROTOCOL = 4

_MODULES = [importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)]
ACTIONS = {name: act for m in _MODULES for name, act in getattr(m, "ACTIONS", {}).items()}


def answer(action: str, request: dict[str, Any]) -> dict[str, Any]:
    """Carry out a request. Errors and warnings come back as data, for R to signal as its own."""
    wording = Wording(request["variables"])
    return reply_of(lambda: ACTIONS[action](request, wording), wording)
