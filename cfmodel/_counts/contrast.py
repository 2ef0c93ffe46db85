"""The ways of writing a contrast, which are DESeq2's."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.units import Array
from cfmodel._counts.design import SampleDesign, checked_design, listing
from cfmodel.errors import OptionError


@dataclass(frozen=True)
class Contrast:
    """Two levels of a factor, or weights on coefficients that are named or in DESeq2's order."""

    kind: Literal["levels", "named", "positional"]
    names: tuple[str, ...] = ()
    weights: tuple[float, ...] = ()


def parse_contrast(contrast: Any) -> Contrast:
    """Tell apart the ways of writing a contrast."""
    if isinstance(contrast, str):
        return Contrast("named", (contrast,), (1.0,))
    if isinstance(contrast, Mapping | pd.Series):
        pairs = list(contrast.items())
        return _named([name for name, _ in pairs], [weight for _, weight in pairs])
    parts = list(contrast) if _is_sequence(contrast) else []
    if parts and all(isinstance(part, Real) for part in parts):
        return Contrast("positional", weights=_weights(parts))
    if len(parts) == 3 and isinstance(parts[0], str) and not any(map(_is_sequence, parts)):
        return Contrast("levels", tuple(str(part) for part in parts))
    sides = [list(part) if _is_sequence(part) else [part] for part in parts]
    names = [name for side in sides for name in side]
    if len(sides) in (1, 2) and names and all(isinstance(name, str) for name in names):
        added = len(sides[0])
        return _named(names, [1] * added + [-1] * (len(names) - added))
    raise OptionError(
        f"The contrast {contrast!r} is not understood. Give (factor, numerator, denominator), a "
        "coefficient's name, [names to add, names to subtract], or a weight for each coefficient."
    )


def design_and_contrast(design: SampleDesign, contrast: Contrast) -> tuple[Array, Array]:
    """A design of full rank, and the contrast's weight for each of its columns."""
    weights = coefficient_weights(contrast, design)
    checked = checked_design(design.matrix, design.names, weights)
    for name, place in design.numbers.items():
        values, counts = np.unique(design.matrix[:, place], return_counts=True)
        counting = len(values) > 2 and np.array_equal(values, np.arange(1, len(values) + 1))
        if counting and counts.min() > 1 and weights[place] == 0:
            warn(
                "numbered_groups",
                f"{name} holds the numbers 1, 2, 3 and so on, and is fitted as one straight line. "
                f"If they are labels, write factor({name}) in the design. If not, write "
                f"I({name} - 1).",
            )
    return checked


def coefficient_weights(contrast: Contrast, design: SampleDesign) -> Array:
    weights, choices = np.zeros(len(design.names)), listing(design.names, 20)
    if contrast.kind == "positional":
        if len(contrast.weights) != len(weights):
            raise OptionError(
                f"The contrast has {len(contrast.weights)} weights for {len(weights)} "
                f"coefficients. The coefficients are {choices}."
            )
        return np.array(contrast.weights)
    if contrast.kind == "named":
        if unknown := [name for name in contrast.names if design.names.count(name) != 1]:
            raise OptionError(
                f"The design has no coefficient {listing(unknown)}. The coefficients are {choices}."
            )
        weights[[design.names.index(name) for name in contrast.names]] = contrast.weights
        return weights
    name, *pair = contrast.names
    if name in design.numbers:
        raise OptionError(
            f"The column {name!r} is not a factor, so it has no levels. Make it categorical, or "
            f"give contrast={name!r} for its slope."
        )
    wrapped = (key for key in design.levels if re.search(rf"\({re.escape(name)}[,)]", key))
    if (levels := design.levels.get(name) or design.levels.get(next(wrapped, ""))) is None:
        raise OptionError(
            f"The contrast's factor {name!r} is not a term of the design. Give (factor, numerator, "
            "denominator), or nest coefficients' names: [[a, b], [c]]."
        )
    pair = [level if level in levels else level.removesuffix(".0") for level in pair]
    if pair[0] == pair[1] or not set(pair) <= set(levels):
        raise OptionError(
            f"The contrast needs two different levels of {name!r}, not {listing(pair)}. The levels "
            f"are {listing(levels, 20)}."
        )
    for level, sign in zip(pair, (1, -1), strict=True):
        if (place := levels[level]) is not None:
            weights[place] = sign
    return weights


def _named(names: list[Any], weights: list[Any]) -> Contrast:
    if len(set(names)) < len(names):
        raise OptionError(f"The contrast repeats a name among {listing(names)}. Give each once.")
    return Contrast("named", tuple(map(str, names)), _weights(weights))


def _weights(values: list[Any]) -> tuple[float, ...]:
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
        raise OptionError(f"A contrast's weights must be finite numbers, not {listing(values)}.")
    if not any(values):
        raise OptionError("A contrast needs at least one weight that is not zero.")
    return tuple(map(float, values))


def _is_sequence(value: Any) -> bool:
    # A set has no order, and the order of a contrast decides its sign.
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | set | frozenset)
