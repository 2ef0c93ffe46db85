"""Match the names in a formula to columns, and explain those that match nothing."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from cfmodel._formula.syntax import spell
from cfmodel.errors import DataError, FormulaError

ADD_COLUMN = "Add the column, or pass a constant of that name in context=."


def closest(name: str, candidates: Iterable[str]) -> str | None:
    folded = {candidate.strip().lower(): candidate for candidate in candidates}
    matches = difflib.get_close_matches(name.lower(), folded, n=1)
    return folded[matches[0]] if matches else None


def is_misspelt(name: str, candidates: Iterable[str]) -> bool:
    """Whether a candidate is so like `name` that it was surely meant, as `Y` or `y_new` for `y`."""
    extended = re.compile(rf"{re.escape(name.lower())}(.|[\W_].*)?")
    folded = [candidate.strip().lower() for candidate in candidates]
    near = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.8)
    return bool(near) or any(map(extended.fullmatch, folded))


def unknown_column(name: str, available: Sequence[str]) -> FormulaError:
    message = f"The data have no column {spell(name)}."
    for other in available:
        if name in other and any(mark + name in other or name + mark in other for mark in ";\t|,"):
            return FormulaError(
                f"{message} One column is named {other!r}, so the file may have been read with "
                "the wrong separator. Check the sep= option of pd.read_csv."
            )
    if any(re.fullmatch(r"Unnamed: [1-9]\d*", text) for text in available):
        cure = "The header may lie lower in the file: see the skiprows= option of pd.read_csv."
    else:
        cure = ADD_COLUMN
    longer = (other for other in available if other.startswith(name) and spell(other) != other)
    if match := closest(name, available) or next(longer, None):
        return FormulaError(f"{message} Did you mean {spell(match)}?")
    shown = ", ".join(spell(other) for other in available[:10]) or "none"
    return FormulaError(
        f"{message} Their columns are {shown}{', ...' if len(available) > 10 else ''}. {cure}"
    )


def find_columns(names: Sequence[str], available: Sequence[Any]) -> list[int]:
    """Where each name lies among the column labels."""
    texts = [str(label) for label in available]
    counts, places = Counter(texts), {text: place for place, text in enumerate(texts)}
    for name in names:
        if name not in counts:
            raise unknown_column(name, texts)
        if counts[name] > 1:
            raise DataError(
                f"The data have {counts[name]} columns named {spell(name)}. "
                "Rename or drop all but one."
            )
    return [places[name] for name in names]
