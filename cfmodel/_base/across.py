"""Units that are measured in several conditions, in a long table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel.errors import OptionError

MOST_CONDITIONS = 100


@dataclass(frozen=True)
class Across:
    """Each row of such a table carries its whole unit in `Units.extra`.

    "unit" and "condition" are numbers, and "key" is a hash of the unit's label in [0, 1). "ys",
    "noises" and perhaps "dfs" have a column for each condition, with infinite noise in a gap.
    """

    unit: str
    condition: str
    labels: tuple[Any, ...]

    def number_of(self, label: Any) -> int:
        """R and the command line know a label only as text."""
        for same in (lambda own: own == label, lambda own: str(own) == str(label)):
            found = [i for i, own in enumerate(self.labels) if np.ndim(label) == 0 and same(own)]
            if found:
                return found[0]
        raise OptionError(f"{self.condition} has no {label!r}. Choose from {self.listed}.")

    def named(self, places: Iterable[int]) -> str:
        """As in "tissue 'fat', 'gut'"."""
        return f"{self.condition} {', '.join(repr(self.labels[place]) for place in places)}"

    @property
    def listed(self) -> str:
        return ", ".join(map(repr, self.labels[:12])) + (", ..." if self.labels[12:] else "")


def named_columns(options: Mapping[str, Any], family: str) -> tuple[str, ...]:
    """The columns of units and of conditions, if the options ask for a long table."""
    unit, across = options.get("unit"), options.get("across")
    if unit is None and across is None:
        return ()
    if not (isinstance(unit, str) and isinstance(across, str)) or unit == across:
        raise OptionError(
            "unit= and across= go together, and name two columns of a long table, as in "
            "unit='gene', across='tissue'. To make a wide table long, use pandas.melt."
        )
    if family != "gaussian":
        raise OptionError(
            f"across= is for family='gaussian', not {family!r}. Give estimates and their variances."
        )
    return unit, across


def without_columns(options: Mapping[str, Any], across: Across | None) -> dict[str, Any]:
    """The options of the fit itself, once the table is open."""
    own = {"unit": across.unit, "across": across.condition} if across else {}
    for name in ("unit", "across"):
        if options.get(name) not in (None, own.get(name)):
            raise OptionError(f"Give {name}= with the data: to cfmodel.fit, or to CfModel.")
    if across is None and options.get("correlation") is not None:
        raise OptionError("correlation= is between conditions, so it needs unit= and across=.")
    spent = {"unit", "across"} | (set() if across else {"correlation"})
    return {name: value for name, value in options.items() if name not in spent}


def whole_units(rows: Units) -> tuple[Units, Array]:
    """The first of each run of one unit's rows, and for each row the number of its run."""
    first = np.diff(rows.extra["unit"], prepend=-1) != 0
    if "key" in rows.extra:  # each partition numbers its own units
        first |= np.diff(rows.extra["key"], prepend=-1) != 0
    return rows.take(first), np.cumsum(first) - 1
