"""The design of an experiment, read and named as DESeq2 does."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._formula.backend import apply_transform, expand_terms, learn_transform
from cfmodel.errors import DataError, FormulaError


class Design(NamedTuple):
    matrix: Array  # (samples, coefficients)
    names: list[str]
    # For each factor with a term of its own: each level's column, or None for the reference level.
    levels: dict[str, dict[str, int | None]]
    numbers: dict[str, int]  # the column of each number with a term of its own


def read_design(design: Any, samples: pd.DataFrame) -> Design:
    """The model matrix of a one-sided formula, with R's treatment coding and order."""
    terms = None
    if isinstance(design, str) and re.fullmatch(r"\s*~[^~|]+", design):
        terms = expand_terms(design.replace("~", "").replace("^", "**"))
    if not terms:
        raise FormulaError(
            f"The design must be a one-sided formula such as '~ cell + dex', not {design!r}."
        )
    values = {name: _variable(name, samples) for term in terms for name in term}
    written = sorted(values, key=lambda name: _place_in(design, name))
    names: list[str] = []
    columns, seen = [], {frozenset(term) for term in terms if not term}
    levels: dict[str, dict[str, int | None]] = {}
    numbers = {}
    for term in terms:
        codings = []
        for name in sorted(term, key=written.index):
            value = values[name]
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
            names.append(_r_name(":".join(label for label, _ in reversed(parts)) or "Intercept"))
            columns.append(np.prod([np.ones(len(samples)), *(each for _, each in parts)], axis=0))
    return Design(np.column_stack(columns), names, levels, numbers)


def _place_in(design: str, name: str) -> int:
    found = re.search(
        rf"(?<![\w.]){re.escape(name.replace(' ', ''))}(?![\w.])", design.replace(" ", "")
    )
    return found.start() if found else len(design)


def _r_name(text: str) -> str:
    return re.sub(r"[^\w.]", ".", text)


def _coded(name: str, value: Any, reduced: bool) -> dict[str, Array]:
    if isinstance(value, pd.Categorical):
        kept = enumerate(value.categories)
        return {f"{name}{level}": 1.0 * (value.codes == i) for i, level in kept if i or not reduced}
    if value.ndim == 1:
        return {name: value}
    return {f"{name}{i}": column for i, column in enumerate(value.T, start=1)}


def _variable(text: str, samples: pd.DataFrame) -> Any:
    """A factor as a Categorical, or numbers as an array."""
    known = {str(name): column for name, column in samples.items()}
    value = _column(text, known[text]) if text in known else _evaluated(text, known)
    if isinstance(value, pd.Categorical) and len(value.categories) < 2:
        raise DataError(f"Every sample has the same {text}. Remove it from the design.")
    return value


def _column(name: str, column: pd.Series) -> Any:
    numeric = pd.api.types.is_any_real_numeric_dtype(column.dtype)
    if column.isna().any() or (numeric and np.isinf(column.to_numpy(dtype=float)).any()):
        raise DataError(
            f"The column {name!r} of the samples has missing or infinite values. Fill them in, or "
            "drop those samples."
        )
    return column.to_numpy(dtype=float) if numeric else _factor(column)


def _factor(values: Any) -> Any:
    found = pd.Categorical(values).remove_unused_categories()
    labels = [_level(each) for each in found.categories]
    return pd.Categorical.from_codes(found.codes, pd.Index(labels))


def _level(value: Any) -> str:
    """As R writes it, where 2.0 is 2."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _relevel(values: pd.Categorical, ref: Any) -> pd.Categorical:
    return values.reorder_categories([_level(ref), *values.categories.drop(_level(ref))])


def _transform(name: str) -> Any:
    def transformed(x: Array, *arguments: Any, **options: Any) -> Array:
        state = learn_transform(name, x, arguments, options)
        return np.asarray(apply_transform(name, x, arguments, options, state), dtype=float)

    return transformed


_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "sqrt", "exp")},
    **{name: _transform(name) for name in ("scale", "poly")},
    "factor": _factor,
    "C": _factor,
    "relevel": _relevel,
    "I": lambda value: value,
}


def _evaluated(text: str, known: Mapping[str, pd.Series]) -> Any:
    try:
        tree = ast.parse(text.replace("as.factor(", "factor("), mode="eval")
        read = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    except SyntaxError:
        read = {text}
    if unknown := sorted(read - set(known) - set(_FUNCTIONS)):
        raise FormulaError(
            f"The design names {listing(unknown)}, which the samples lack. Their columns are "
            f"{listing(known, 20)}, and a design may call {', '.join(_FUNCTIONS)}."
        )
    columns = {name: _column(name, known[name]) for name in read & set(known)}
    try:
        with np.errstate(all="ignore"):
            value = eval(
                compile(tree, "design", "eval"), {"__builtins__": {}, **_FUNCTIONS}, columns
            )
        if isinstance(value, pd.Categorical) or (value.ndim == 2 and np.isfinite(value).all()):
            return value
        return _column(text, pd.Series(value))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise FormulaError(
            f"The design's {text} cannot be evaluated: {error} Make it a column of the samples."
        ) from error


def check_design(matrix: Array, names: list[str]) -> None:
    """Refuse a design that is confounded, or that leaves nothing to show the dispersion."""
    count, width = matrix.shape
    scaled = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    rank = np.linalg.matrix_rank(scaled, tol=1e-7)
    if rank == count:
        raise DataError(
            f"The design has {width} coefficients for {count} samples, so there are no replicates "
            "to show how counts vary. Remove a term from the design, or add samples."
        )
    if rank < width:
        first = int(np.argmax(np.abs(np.diag(np.linalg.qr(scaled, mode="r"))) < 1e-6))
        uses = np.abs(np.linalg.lstsq(scaled[:, :first], scaled[:, first], rcond=None)[0]) > 1e-6
        others = [name for name, used in zip(names, uses, strict=False) if used]
        cause = f"is a combination of {listing(others)}" if others else "is zero in every sample"
        raise DataError(
            f"The design is confounded: its coefficient {names[first]!r} {cause}. Remove one of "
            "the terms, or combine the factors into one."
        )


def numbered_groups(design: Design, weights: Array) -> list[str]:
    """Nuisance covariates that run 1, 2, 3 with repeats, as the numbers of batches or pairs do."""
    found = []
    for name, place in design.numbers.items():
        values, counts = np.unique(design.matrix[:, place], return_counts=True)
        counting = len(values) > 2 and np.array_equal(values, np.arange(1, len(values) + 1))
        if counting and counts.min() > 1 and weights[place] == 0:
            found.append(name)
    return found


def listing(values: Iterable[Any], limit: int = 5) -> str:
    shown = [repr(value) for value in values]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest
