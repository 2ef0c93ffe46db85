"""The Python side of the R package.

Only lists, dicts, text, scalars and bytes cross, since some versions of reticulate cannot convert
NumPy 2 arrays or pandas 3 frames. Nothing is kept between calls: R holds each fit as saved bytes.
"""

from __future__ import annotations

from typing import Any

from cfmodel._reticulate import actions, figures, genes
from cfmodel._reticulate.request import Request

__all__ = ["PROTOCOL", "answer"]

# Raise this, here and in r_bridge/R/setup.R, when a request or a reply changes shape.
PROTOCOL = 4

ACTIONS = actions.ACTIONS | figures.ACTIONS | genes.ACTIONS


def answer(action: str, message: dict[str, Any]) -> dict[str, Any]:
    """Carry out a request. Errors and warnings come back as data, for R to signal as its own."""
    request = Request(message)
    return request.reply(lambda: ACTIONS[action](request))
