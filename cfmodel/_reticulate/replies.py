"""A value, with its warnings or its error, as data that R can signal or keep."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from cfmodel._reticulate.wire import Message, encode
from cfmodel._reticulate.wording import Wording
from cfmodel.errors import CfModelWarning


def reply_of(work: Callable[[], Any], wording: Wording) -> Message:
    reply: Message = {"value": None, "error": None}

    def condition(raised: Exception) -> dict[str, str]:
        code = raised.code if isinstance(raised, CfModelWarning) else "python"
        message = wording.message(str(raised), is_error=not isinstance(raised, Warning))
        return {"kind": type(raised).__name__, "code": code, "message": message}

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for about_code in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", about_code)
        try:
            reply["value"] = encode(work())
        except Exception as error:
            reply["error"] = condition(error)
    conditions = [condition(w.message) for w in caught if isinstance(w.message, Warning)]
    reply["warnings"] = list({each["message"]: each for each in conditions}.values())
    return reply
