"""The design of an experiment and the ways of writing a contrast, which are DESeq2's."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.units import Array
from cfmodel._formula.algebra import expand
from cfmodel._formula.backend import expand_terms
from cfmodel._formula.columns import Cells, is_numeric
from cfmodel._formula.expression import Expression
from cfmodel._formula.syntax import columns_in, parse_expression
from cfmodel._formula.text import describe_twins, find_twins, is_bad_cell, looks_numeric
from cfmodel.errors import DataError, FormulaError, OptionError

_COLLINEAR = 1e-7  # of a column's length, what may be left once the earlier ones are projected out


class SampleDesign(NamedTuple):
    matrix: Array  # (samples, coefficients)
    names: list[str]
    # For each factor with a term of its own: each level's column, or None for the reference level.
    levels: dict[str, dict[str, int | None]]
    numbers: dict[str, int]  # the column of each number with a term of its own


def read_design(design: Any, samples: pd.DataFrame) -> SampleDesign:
    """The model matrix of a one-sided formula in the columns of `samples`."""
    text = design.replace("as.factor(", "factor(") if isinstance(design, str) else ""
    refuse_other_terms(text)
    terms = None
    if re.fullmatch(r"\s*~[^~]+", text):
        terms = expand_terms(text.replace("~", "").replace("^", "**"))
    if not terms:
        raise FormulaError(
            f"The design must be a one-sided formula such as '~ cell + dex', not {design!r}."
        )
    names = dict.fromkeys(name for term in terms for name in term)
    written = sorted(names, key=lambda name: _place_in(text, name))
    values = {name: _evaluated(name, samples) for name in written}
    try:
        expand(text.replace("~", ""), list(map(str, samples.columns)))
    except FormulaError as error:  # such as age^2, which formula algebra reads as age
        warn("design_algebra", str(error))
    return design_of(terms, values, len(samples))


def refuse_other_terms(design: str) -> None:
    """Random effects and offsets, which a design from a mixed model brings with it."""
    random = re.search(r"\|\s*([^\s()|]*)|\bs\(([^,()]+),\s*bs\s*=\s*.re", design)
    if random:
        name = random[1] or random[2] or "donor"
        raise FormulaError(
            f"The design takes no random effect. For a contrast within each {name}, write {name} "
            f"as a factor, as in ~ {name} + treatment. For a contrast between them, add up each "
            f"{name}'s samples into one column of counts."
        )
    if re.search(r"(?<![\w.])offset\(", design):
        raise FormulaError("The design takes no offset. Give its exp() as size_factors.")


def _place_in(design: str, name: str) -> int:
    found = re.search(
        rf"(?<![\w.]){re.escape(name.replace(' ', ''))}(?![\w.])", design.replace(" ", "")
    )
    return found.start() if found else len(design)


def _evaluated(text: str, samples: pd.DataFrame) -> Any:
    """A column of the samples, or an expression in them."""
    known = {str(name): column for name, column in samples.items()}
    if text in known:
        return known[text]
    if unknown := [name for name in columns_in(parse_expression(text, None)) if name not in known]:
        raise FormulaError(
            f"The design names {listing(unknown)}, which the samples lack. Their columns are "
            f"{listing(known, 20)}."
        )
    tree = parse_expression(text, known)
    cells, context = Cells(samples, columns_in(tree)), {"C": _factor, "relevel": _relevel}
    if cells.gaps:
        raise _gap_error(next(iter(cells.gaps)))
    rows, expression = cells.rows(cells.present()), Expression.from_tree(tree, context)
    try:
        return expression.learn(rows, context, as_labels=False).evaluate(rows, context)
    except DataError as error:
        raise FormulaError(f"The design's {text} cannot be evaluated. {error}") from error


def _factor(values: Any) -> Any:
    found = pd.Categorical(values).remove_unused_categories()
    labels = [_level(each) for each in found.categories]
    return pd.Categorical.from_codes(found.codes, pd.Index(labels))


def _level(value: Any) -> str:
    """As R writes it, where 2.0 is 2."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _relevel(values: Any, ref: Any) -> pd.Categorical:
    found = _factor(values)
    return found.reorder_categories([_level(ref), *found.categories.drop(_level(ref))])


def design_of(
    terms: Sequence[tuple[str, ...]], values: Mapping[str, Any], count: int
) -> SampleDesign:
    """R's treatment coding of `terms` for `count` samples, where () is the intercept.

    `values` has each variable's column or columns, in the order of writing.
    """
    variables = {name: _checked_variable(name, value) for name, value in values.items()}
    written = list(variables)
    names: list[str] = []
    columns, seen = [], {frozenset(term) for term in terms if not term}
    levels: dict[str, dict[str, int | None]] = {}
    numbers = {}
    for term in terms:
        codings = []
        for name in sorted(term, key=written.index):
            value = variables[name]
            # A factor loses its first level if an earlier term spans the rest of this one.
            reduced = any(frozenset(term) - {name} <= earlier for earlier in seen if earlier)
            reduced = frozenset() in seen if len(term) == 1 else reduced
            codings.append(_coded(name, value, reduced))
            if len(term) == 1 and isinstance(value, pd.Categorical):
                places = [*[None] * reduced, *range(len(names), len(names) + len(codings[0]))]
                levels[name] = dict(zip(value.categories, places, strict=True))
                if reduced and () in terms:
                    kept, base = value.categories[1:], value.categories[0]
                    labels = (f"{name}_{level}_vs_{base}" for level in kept)
                    codings = [dict(zip(labels, codings[0].values(), strict=True))]
                seen.add(frozenset())  # its levels span the intercept
            elif len(term) == 1 and len(codings[0]) == 1:
                numbers[name] = len(names)
        seen.add(frozenset(term))
        for parts in product(*(coding.items() for coding in reversed(codings))):
            label = ":".join(label for label, _ in reversed(parts)) or "Intercept"
            names.append(re.sub(r"[^\w.]", ".", label))
            columns.append(np.prod([np.ones(count), *(each for _, each in parts)], axis=0))
    return SampleDesign(np.column_stack(columns), names, levels, numbers)


def _coded(name: str, value: Any, reduced: bool) -> dict[str, Array]:
    if isinstance(value, pd.Categorical):
        kept = enumerate(value.categories)
        return {f"{name}{level}": 1.0 * (value.codes == i) for i, level in kept if i or not reduced}
    if value.ndim == 1:
        return {name: value}
    return {f"{name}{i}": column for i, column in enumerate(value.T, start=1)}


def _checked_variable(name: str, value: Any) -> Any:
    """A factor as a Categorical, or numbers as an array."""
    if np.any(np.asarray(pd.isna(value))):
        raise _gap_error(name)
    if is_numeric(value) and np.asarray(value).dtype.kind != "b":
        if not np.isfinite(numbers := np.asarray(value, dtype=float)).all():
            raise _gap_error(name)
        return numbers
    factor = _factor(value)
    if len(factor.categories) < 2:
        raise DataError(f"Every sample has the same {name}. Remove it from the design.")
    if not is_numeric(pd.Categorical(value).categories):  # numbers were made a factor on purpose
        _check_labels(name, factor)
    return factor


def _gap_error(name: str) -> DataError:
    return DataError(
        f"The column {name!r} of the samples has missing or infinite values. Fill them in, or "
        "drop those samples."
    )


def _check_labels(name: str, factor: pd.Categorical) -> None:
    levels = factor.categories.tolist()
    if twins := find_twins(levels):
        warn(
            "similar_levels",
            f"{name} has the levels {describe_twins(*twins[0])}, and they are fitted as two "
            "groups. If they are the same, recode one as the other.",
        )
    if "factor(" in name or name.startswith(("C(", "relevel(")) or not looks_numeric(levels):
        return
    # Numbers that label groups, such as donors, are shared by several samples each.
    odd = [level for level in levels if is_bad_cell(level)]
    if odd or np.bincount(factor.codes).min() == 1 < len(levels) - 1:
        fault = f"holds text, such as {odd[0]!r}" if odd else "holds its numbers as text"
        warn(
            "numbers_as_text",
            f"{name} looks numeric but {fault}, so it is fitted as {len(levels)} groups. Convert "
            f"it to numbers. If its values are labels, write factor({name}) in the design.",
        )


def checked_design(matrix: Array, names: list[str], contrast: Array) -> tuple[Array, Array]:
    """The design and the contrast without the columns that earlier ones span, such as empty ones.

    That changes no contrast that the design can estimate, and any other is refused.
    """
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    scaled, weights = matrix / lengths, contrast / lengths
    kept = _independent_columns(scaled)
    if kept.sum() == len(matrix):
        raise DataError(
            f"The design has {len(names)} coefficients for {len(matrix)} samples, so there are no "
            "replicates to show how counts vary. Remove a term from the design, or add samples."
        )
    combinations = np.linalg.lstsq(scaled[:, kept], scaled[:, ~kept], rcond=None)[0]
    for place, combination in zip(np.flatnonzero(~kept), combinations.T, strict=True):
        if abs(weights[kept] @ combination - weights[place]) > 1e-6 * np.abs(weights).max():
            others = np.array(names)[kept][np.abs(combination) > 1e-6].tolist()
            cause = (
                f"is a combination of {listing(others)}" if others else "is zero in every sample"
            )
            raise DataError(
                f"The design is confounded: its coefficient {names[place]!r} {cause}, so this "
                "contrast cannot be estimated. Remove one of the terms, or combine the factors "
                "into one. If each subject is in one group, add up each subject's samples."
            )
    return matrix[:, kept], contrast[kept]


def _independent_columns(matrix: Array) -> Array:
    """Which columns, each of length 1 or 0, the earlier ones do not span; by Gram-Schmidt."""
    basis, kept = np.zeros(matrix.shape), np.zeros(matrix.shape[1], dtype=bool)
    for place, column in enumerate(matrix.T):
        for _ in range(2):  # the second pass removes the rounding error of the first
            column = column - basis @ (column @ basis)
        if (length := np.linalg.norm(column)) > _COLLINEAR:
            basis[:, place], kept[place] = column / length, True
    return kept


def listing(values: Iterable[Any], limit: int = 5) -> str:
    shown = [repr(value) for value in values]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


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
