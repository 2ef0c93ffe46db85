"""Bind a formula to its training data."""

from __future__ import annotations

import ast
import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._formula.columns import Cells
from cfmodel._formula.design import Design, groups_of_one
from cfmodel._formula.layout import Layout
from cfmodel._formula.learn import Learner
from cfmodel._formula.noise import noise_warning
from cfmodel._formula.parse import ParsedFormula
from cfmodel._formula.syntax import column_of, label, parse_expression, spell
from cfmodel._formula.variables import plain_level
from cfmodel.errors import DataError, FormulaError


def build_design(
    parsed: ParsedFormula,
    frame: pd.DataFrame,
    *,
    noise_name: str,
    noise_default: float | None,
    levels: Mapping[str, Sequence[Any]] | None = None,
    combinations: Mapping[frozenset[str], pd.DataFrame] | None = None,
    censored: bool = False,
    quiet: bool = False,
) -> Design:
    """Learn a formula's factor levels and stateful transforms from the complete rows of `frame`.

    Parameters
    ----------
    parsed
        The formula, read against the columns of `frame`.
    frame
        The training data, or a sample of them.
    noise_name
        What the part after ``|`` means, for messages.
    noise_default
        Its value where the formula has no such part; None if it is required.
    levels
        Where `frame` is a sample, the values that each of `Design.factor_columns` takes in the
        whole table.
    combinations
        Likewise, the distinct rows of each of `Design.crossed_columns`.
    censored
        Whether rows that lack only their response count, so that their levels are known.
    quiet
        Whether to hold back warnings, which an earlier build has given.
    """
    formula, context = parsed.text, parsed.context
    noise_tree = parsed.noise
    if noise_tree is None:
        if noise_default is None:
            raise _no_noise_error(formula, noise_name)
        noise_tree = parse_expression(repr(float(noise_default)).removesuffix(".0"), ())
    cells = Cells(frame, parsed.columns)
    rows = cells.rows(cells.present())
    if not len(rows):
        raise _no_rows_error(cells)

    elsewhere = {str(name): seen for name, seen in (levels or {}).items()}
    learner = Learner(cells, rows, context, elsewhere, combinations or {})
    response = learner.single_number(parsed.response)
    if censored:
        needed = cells.columns.keys() - parsed.response_only
        learner = replace(learner, rows=cells.rows(cells.present(needed), needed))
    noise = learner.single_number(noise_tree)
    df = None if parsed.df is None else learner.single_number(parsed.df)
    if df is not None and cells.gaps.keys() & parsed.noise_only:
        needed = cells.columns.keys() - parsed.noise_only
        kept = cells.present() | groups_of_one(cells, needed, noise, df, context)
        learner = replace(learner, rows=cells.rows(kept, needed))
    layout = Layout(parsed.covariates, learner)
    if not quiet:
        if text := noise_warning(noise.expression.text, noise_name):
            warn("noise_part", text)
        for finding in (*layout.warn, *learner.warn):
            warn(finding.code, finding.text)
        if text := _sum_warning(parsed.response, noise_name):
            warn("summed_response", text)

    columns = tuple(map(plain_level, parsed.columns))
    covariates = tuple(entry.variable for entry in layout.learnt)
    sources = {entry.level_source for entry in layout.learnt}
    # A map is kept in a form that can be saved, and that has labels, for fits to other rows.
    used = {
        name for v in (response, noise, df, *covariates) if v for name in v.expression.context_names
    }
    context = context | {name: read for name, read in layout.maps.items() if name not in used}
    return Design(
        formula=formula,
        response=response.expression.text,
        noise=noise.expression.text,
        terms=tuple(layout.terms),
        columns=columns,
        factor_columns=tuple(name for name in columns if str(name) in sources),
        response_variable=response,
        noise_variable=noise,
        variables=covariates,
        products=tuple(layout.products),
        context={name: _snapshot(value) for name, value in context.items()},
        df_variable=df,
        noise_name=noise_name,
        keeps_singles=True,
    )


def _sum_warning(response: ast.expr, noise_name: str) -> str | None:
    def is_sum(tree: ast.expr) -> bool:
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add):
            return all(column_of(side) or is_sum(side) for side in (tree.left, tree.right))
        return False

    if noise_name != "sampling variance" or not is_sum(response):
        return None
    text = label(response)
    return (
        f"The response {text} is fitted as one sum. If you mean that, write I({text}). For several "
        "responses, stack them in a long table, and name its columns in unit= and across=."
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


def _no_rows_error(cells: Cells) -> DataError:
    if not len(cells.index):
        return DataError("The data have no rows.")
    worst = max(cells.gaps, key=lambda name: cells.gaps[name].sum())
    return DataError(
        f"No row is complete: {spell(worst)} is missing in {cells.gaps[worst].sum():,} of "
        f"{len(cells.index):,} rows. Fill in the missing values, or leave that column out of the "
        "formula."
    )
