"""Bind a formula to its training data."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._formula.columns import any_gap, find_gaps, is_missing, read_rows
from cfmodel._formula.design import Design
from cfmodel._formula.layout import Layout
from cfmodel._formula.learn import Learner
from cfmodel._formula.noise import noise_warning
from cfmodel._formula.parse import checked_context, parse_formula, response_only
from cfmodel._formula.syntax import parse_expression, spell
from cfmodel._formula.variables import plain_level
from cfmodel.errors import CfModelWarning, DataError, FormulaError


def build_design(
    formula: str,
    frame: pd.DataFrame,
    *,
    noise_name: str,
    noise_default: float | None,
    context: Mapping[str, Any] | None = None,
    levels: Mapping[str, Sequence[Any]] | None = None,
    censored: bool = False,
    quiet: bool = False,
) -> Design:
    """Learn a formula's factor levels and stateful transforms from the complete rows of `frame`.

    Parameters
    ----------
    formula
        As in ``"y ~ s(x) + g | sigma2"``.
    frame
        The training data, or a sample of them.
    noise_name
        What the part after ``|`` means, for messages.
    noise_default
        Its value where the formula has no such part; None if it is required.
    context
        Constants and functions that the formula may use.
    levels
        Where `frame` is a sample, the values that each of `Design.factor_columns` takes in the
        whole table.
    censored
        Whether rows that lack only their response count, so that their levels are known.
    quiet
        Whether to hold back warnings, which an earlier build has given.
    """
    context = checked_context(context)
    parsed = parse_formula(formula, list(frame.columns), context)
    noise_tree = parsed.noise
    if noise_tree is None:
        if noise_default is None:
            raise _no_noise_error(formula, noise_name)
        noise_tree = parse_expression(repr(float(noise_default)).removesuffix(".0"), ())
    gaps = find_gaps(frame, parsed.columns)
    rows = read_rows(frame, parsed.columns, ~any_gap(gaps, gaps, len(frame)))
    if not len(rows):
        raise _no_rows_error(frame, parsed.columns)

    learner = Learner(rows, context, {str(name): seen for name, seen in (levels or {}).items()})
    response = learner.single_number(parsed.response)
    if censored:
        needed = set(map(str, parsed.columns)) - response_only(parsed)
        rows = read_rows(frame, needed, ~any_gap(gaps, needed, len(frame)))
        learner = replace(learner, rows=rows)
    noise = learner.single_number(noise_tree)
    df = None if parsed.df is None else learner.single_number(parsed.df)
    layout = Layout(parsed.covariates, learner)
    notes = [noise_warning(noise.expression.text, noise_name), *layout.notes, *learner.notes]
    for note in () if quiet else dict.fromkeys(filter(None, notes)):
        warnings.warn(note, CfModelWarning, stacklevel=2)

    columns = tuple(map(plain_level, parsed.columns))
    covariates = tuple(entry.variable for entry in layout.learnt)
    sources = {entry.level_source for entry in layout.learnt}
    variables = (response, noise, *covariates, *([df] if df else []))
    used = [name for variable in variables for name in variable.expression.context_names]
    return Design(
        formula=formula,
        response=response.expression.text,
        noise=noise.expression.text,
        terms=tuple(layout.terms),
        columns=columns,
        has_intercept=True,
        factor_columns=tuple(name for name in columns if str(name) in sources),
        response_variable=response,
        noise_variable=noise,
        variables=covariates,
        products=tuple(layout.products),
        context={name: _snapshot(context[name]) for name in used},
        df_variable=df,
        noise_name=noise_name,
    )


def _snapshot(value: Any) -> Any:
    """A value that later changes by the caller do not reach."""
    if isinstance(value, np.generic):
        return value.item()
    return copy.deepcopy(value) if isinstance(value, list | dict | set | np.ndarray) else value


def _no_noise_error(formula: str, noise_name: str) -> FormulaError:
    example = {"sampling variance": "se**2", "degrees of freedom": "df"}.get(noise_name, "n")
    return FormulaError(
        f'The formula lacks the {noise_name}. Add it after a |, as in "{formula} | {example}".'
    )


def _no_rows_error(frame: pd.DataFrame, columns: Sequence[Any]) -> DataError:
    if not len(frame):
        return DataError("The data have no rows.")
    counts = {spell(str(name)): int(is_missing(frame[name]).sum()) for name in columns}
    worst = max(counts, key=counts.__getitem__)
    return DataError(
        f"No row is complete: {worst} is missing in {counts[worst]:,} of {len(frame):,} rows. "
        "Fill in the missing values, or leave that column out of the formula."
    )
