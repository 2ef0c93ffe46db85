"""Find out by experiment whether an expression's value in one row depends on other rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._formula.checks import not_row_wise
from cfmodel._formula.columns import Rows, is_numeric
from cfmodel._formula.expression import Expression
from cfmodel.errors import CfModelError

_PROBE_ROWS = 64


def probe(expression: Expression, rows: Rows) -> Rows:
    """A few rows: each column's extremes first, then others from all over the table."""
    picks = []
    for name in expression.columns:
        if is_numeric(column := rows.columns[name]):
            picks += [column.to_numpy().argmin(), column.to_numpy().argmax()]
    picks += np.linspace(0, len(rows) - 1, _PROBE_ROWS).astype(np.intp).tolist()
    read = replace(rows, columns={name: rows.columns[name] for name in expression.columns})
    return read.take(np.array(list(dict.fromkeys(picks)), dtype=np.intp))


def check_row_wise(
    expression: Expression, rows: Rows, context: Mapping[str, Any], *, as_labels: bool
) -> None:
    """Compare the values of some rows together, reversed, in halves and alone."""
    together = np.asarray(expression.evaluate(rows, context, as_labels=as_labels))
    if together.shape[:1] != (len(rows),):
        raise not_row_wise(expression.text)
    order = np.arange(len(rows))
    alone = order[: 2 * len(expression.columns) + 2, None]
    for subset in (order[::-1], order[::2], order[len(rows) // 2 :], *alone):
        try:
            apart = expression.evaluate(rows.take(subset), context, as_labels=as_labels)
        except CfModelError as error:
            raise not_row_wise(expression.text) from error
        if not _same(np.asarray(apart), together[subset], together):
            raise not_row_wise(expression.text)


def _same(apart: Array, expected: Array, together: Array) -> bool:
    if apart.shape != expected.shape:
        return bool(pd.isna(apart).all() and pd.isna(expected).all())
    if not (is_numeric(apart) and is_numeric(expected)):
        return bool((apart.astype(str) == expected.astype(str)).all())
    finite = np.abs(together[np.isfinite(together)].astype(np.float64))
    with np.errstate(all="ignore"):
        rounding = 1e-12 * np.median(finite) if finite.size else 0.0
        return np.allclose(apart * 1.0, expected * 1.0, rtol=1e-9, atol=rounding, equal_nan=True)
