"""Recognise numbers that were read as text, and labels that were typed in two ways."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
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
_PLAIN_NUMBER = re.compile(
    r"\s*[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|infinity|nan)\s*", re.IGNORECASE | re.ASCII
)
_CURE = (
    "Convert it to numbers, for example with pd.to_numeric, or with the decimal=, thousands= "
    "and na_values= options of pd.read_csv."
)
# What an error says when none of the values at hand is to blame.
NO_BAD_CELL = "holds its numbers as text"
# Word processors and spreadsheets swap these as one types.
_TYPOGRAPHY = str.maketrans("‘’“”‐–—−", "''\"\"----")


def looks_numeric(values: Sequence[Any]) -> bool:
    """Whether at least half of these distinct values are numbers in some spelling."""
    texts = [str(value).strip() for value in values[:10_000]]
    texts = [text for text in texts if text.lower() not in _MISSING_MARKS]
    count = sum(_DRESSED_NUMBER.fullmatch(text) is not None for text in texts)
    return count > 0 and 2 * count >= len(texts)


def is_bad_cell(value: Any) -> bool:
    """Whether this value would make a reader of CSV files take its column for text."""
    return not (isinstance(value, numbers.Real) or _PLAIN_NUMBER.fullmatch(str(value) or "nan"))


def text_error(name: str, values: Sequence[Any], *, may_be_factor: bool = False) -> DataError:
    """The error for text where numbers belong. It quotes a value only if that is no number."""
    quoted = (f"holds text, such as {value!r}" for value in values if is_bad_cell(value))
    fault = next(quoted, NO_BAD_CELL)
    if may_be_factor:
        return DataError(
            f"{name} looks numeric but {fault}. {_CURE} If its values are labels, write C({name})."
        )
    return DataError(f"{name} must be numeric but {fault}. {_CURE}")


def fold(level: Any) -> str:
    """A label as it reads, whatever its case, Unicode form, punctuation style and spacing."""
    if (text := str(level)).isascii():
        return "".join(text.lower().split())
    text = unicodedata.normalize("NFKD", text).casefold().translate(_TYPOGRAPHY)
    return "".join(char for char in "".join(text.split()) if unicodedata.category(char) != "Cf")


def find_twins(levels: Iterable[Any]) -> list[tuple[Any, Any]]:
    """Each level that reads like an earlier one, after that one."""
    first: dict[str, Any] = {}
    pairs = ((first.setdefault(fold(level), level), level) for level in levels)
    return [(twin, level) for twin, level in pairs if twin is not level]


def describe_twins(first: Any, second: Any) -> str:
    """As in "'a' and 'A', which differ only in case", with any hidden difference spelt out."""
    one, other = str(first), str(second)
    if one == other:
        difference = "that one is text"
    elif "".join(one.split()) == "".join(other.split()):
        difference = "spaces"
    elif one.casefold() == other.casefold():
        difference = "case"
    elif (one + other).isascii():
        difference = "case and spaces"
    else:
        return f"{first!a} and {second!a}, which differ only in Unicode form"
    return f"{first!r} and {second!r}, which differ only in {difference}"
