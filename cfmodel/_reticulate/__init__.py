"""The Python side of the R package.

Only lists, dicts, text, scalars and bytes cross, since some versions of reticulate cannot convert
NumPy 2 arrays or pandas 3 frames. Nothing is kept between calls: R holds each fit as saved bytes.
A module here that defines `ACTIONS` is found without being listed.
"""

from __future__ import annotations

import importlib
import pkgutil
import warnings
from typing import Any

from cfmodel._reticulate.wire import encode
from cfmodel._reticulate.wording import Wording

__all__ = ["PROTOCOL", "answer"]

# Raise this, here and in r_bridge/R/setup.R, when a request or a reply changes shape.
PROTOCOL = 3

_MODULES = [importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)]
ACTIONS = {name: act for m in _MODULES for name, act in getattr(m, "ACTIONS", {}).items()}


def answer(action: str, request: dict[str, Any]) -> dict[str, Any]:
    """Carry out a request. Errors and warnings come back as data, for R to signal as its own."""
    wording = Wording(request["variables"])
    reply: dict[str, Any] = {"value": None, "error": None}

    def condition(raised: Exception) -> dict[str, str]:
        return {"kind": type(raised).__name__, "message": wording.message(str(raised))}

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for about_code in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", about_code)
        try:
            reply["value"] = encode(ACTIONS[action](request, wording))
        except Exception as error:
            reply["error"] = condition(error)
    conditions = [condition(w.message) for w in caught if isinstance(w.message, Warning)]
    reply["warnings"] = list({each["message"]: each for each in conditions}.values())
    return reply
