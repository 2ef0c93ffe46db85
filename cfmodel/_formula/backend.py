"""All that cfmodel takes from formulaic: tokens, term algebra, codings and stateful transforms."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from cfmodel._base.units import Array

SCALINGS = ("center", "scale", "standardize")
STATEFUL = (*SCALINGS, "poly", "bs", "cr", "cs", "cc")
CONTRASTS = {
    name: TRANSFORMS[name] for name in ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
}

Coding = tuple[tuple[str, bool], ...]  # a product's variables, and whether each loses a level


def token_spans(text: str) -> list[slice]:
    """Where each name, call, number, bracket and run of operators lies; empty if malformed."""
    try:
        tokens: list[Any] = list(tokenize(text))
    except FormulaicError:
        return []
    # A token leaves out the closing mark of {x} and %in%.
    return [
        slice(token.source_start, token.source_end + 1 + (text[token.source_start] in "{%"))
        for token in tokens
    ]


@lru_cache(maxsize=128)
def expand_terms(algebra: str) -> tuple[tuple[str, ...], ...] | None:
    """The variables of each term, where () is the intercept; None if the algebra is malformed."""
    try:
        formula: Any = Formula(algebra)
        terms = [tuple(factor.expr for factor in term.factors) for term in formula]
    except (FormulaicError, AttributeError, StopIteration, SyntaxError, TypeError, ValueError):
        return None
    return tuple(() if term == ("1",) else term for term in terms)


@lru_cache(maxsize=128)
def full_rank_products(
    terms: tuple[tuple[str, ...], ...], factors: frozenset[str]
) -> tuple[tuple[Coding, ...], ...]:
    """For each term, the products that it adds to an intercept and the terms before it."""
    stand_ins = pd.DataFrame(
        {
            name: pd.Categorical(["a", "b"]) if name in factors else [0.0, 1.0]
            for term in terms
            for name in term
        },
        index=range(2),
    )
    formula = Formula(["1", *(":".join(term) for term in terms)], _ordering="none")
    matrix: Any = formula.get_model_matrix(stand_ins, output="numpy", context={})
    return tuple(
        tuple(
            tuple((part.factor.expr, part.reduced) for part in scoped.factors)
            for scoped in entry.scoped_terms
        )
        for entry in matrix.model_spec.structure[1:]
    )


def code_factor(contrasts: Any, levels: Sequence[Any]) -> tuple[int | Array, list[str]]:
    """A factor's reduced coding, and the suffixes that label its columns.

    The coding is the reference level's position for treatment contrasts, and otherwise a
    (levels, columns) matrix.
    """
    if contrasts is None:
        contrasts = TreatmentContrasts()
    elif inspect.isclass(contrasts) and issubclass(contrasts, Contrasts):
        contrasts = contrasts()
    elif not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    levels = list(levels)
    fields = list(contrasts.get_coding_column_names(levels, reduced_rank=True))
    template = contrasts.get_factor_format(levels, reduced_rank=True)
    suffixes = [template.format(name="", field=field) for field in fields]
    if isinstance(contrasts, TreatmentContrasts):
        return levels.index((set(levels) - set(fields)).pop()), suffixes
    matrix = contrasts.get_coding_matrix(levels, reduced_rank=True)
    return np.array(matrix, dtype=np.float64), suffixes


def learn_transform(
    name: str, x: Array, arguments: Sequence[Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """What a stateful transform remembers of `x`, as plain data."""
    state: dict[str, Any] = {}
    TRANSFORMS[name](x, *arguments, _state=state, **options)
    return {key: _plain(value) for key, value in state.items()}


def apply_transform(
    name: str,
    x: Array,
    arguments: Sequence[Any],
    options: Mapping[str, Any],
    state: Mapping[str, Any],
) -> Array:
    result = TRANSFORMS[name](x, *arguments, _state=dict(state), **options)
    result = getattr(result, "__wrapped__", result)
    return np.column_stack(list(result.values())) if isinstance(result, dict) else result


def _plain(value: Any) -> Any:
    if isinstance(value, dict):  # poly() keeps its coefficients under the keys 0, 1, ...
        return [float(value[order]) for order in range(len(value))]
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        return value.item()
    return value
