"""Recognise numbers that were read as text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from cfmodel.errors import DataError

_MISSING_MARKS = {
    *("", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "nd", "n.d."),
    *("null", "none", "missing", "#n/a", "#value!", "#div/0!", "#num!", "#name?"),
}
_DRESSED_NUMBER = re.compile(
    r"""['"=(<>≤≥~\s]*[-+−–]?[$€£¥]?\s*[-+−–]?"""
    r"""(?:[.,]?\d[\d.,'’_\s]*(?:[ed][-+−]?\d+)?|inf|infinity)\s*[-%‰$€£¥*)"]*""",
    re.IGNORECASE,
)
_PLAIN_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf)", re.IGNORECASE)
_CURE = (
    "Convert it to numbers, for example with pd.to_numeric, or with the decimal=, thousands= "
    "and na_values= options of pd.read_csv."
)


def looks_numeric(values: Sequence[Any]) -> bool:
    """Whether at least half of these distinct values are numbers in some spelling."""
    texts = [str(value).strip() for value in values[:10_000]]
    texts = [text for text in texts if text.lower() not in _MISSING_MARKS]
    numbers = sum(_DRESSED_NUMBER.fullmatch(text) is not None for text in texts)
    return numbers > 0 and 2 * numbers >= len(texts)


def text_error(name: str, values: Sequence[Any], *, may_be_factor: bool = False) -> DataError:
    """The error for text where numbers belong, showing the value most likely to be the cause."""
    odd = (value for value in values if not _PLAIN_NUMBER.fullmatch(str(value)))
    texts = (value for value in values if isinstance(value, str))
    example = next(odd, next(texts, values[0]))
    if may_be_factor:
        return DataError(
            f"{name} looks numeric but holds text, such as {example!r}. {_CURE} "
            f"If its values are labels, write C({name})."
        )
    return DataError(f"{name} must be numeric but holds text, such as {example!r}. {_CURE}")
