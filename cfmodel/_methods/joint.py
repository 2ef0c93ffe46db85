"""The refusal of a question that needs the error in the prior."""

from __future__ import annotations

from cfmodel._methods.fit import Fit
from cfmodel.errors import OptionError


def cannot_answer(fit: Fit, question: str) -> OptionError:
    """The refusal of a question that needs the error in the prior."""
    if hasattr(fit.rule, "across"):
        return OptionError(
            f"A fit with across= cannot give {question}. See its patterns, or fit one condition "
            "alone."
        )
    if fit.method in ("anchored", "linear"):
        return OptionError(
            f"This fit was saved by an earlier release, which did not keep what is needed for "
            f"{question}. Fit the model again."
        )
    lack = "has no prior" if fit.method in ("paper", "mle") else "keeps no error for its prior"
    return OptionError(
        f"method={fit.method!r} {lack}, so it cannot give {question}. Fit the default method, or "
        "method='linear'."
    )
