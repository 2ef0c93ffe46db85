"""Faults that show in an expression's syntax, before any data are read."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cfmodel._formula.backend import CONTRASTS, STATEFUL
from cfmodel._formula.functions import CONSTANTS, FUNCTIONS
from cfmodel._formula.names import closest, unknown_column
from cfmodel._formula.syntax import called_name, column_of, dotted_name, label
from cfmodel.errors import FormulaError

_ACROSS_ROWS = {
    *("mean", "median", "sum", "min", "max", "sd", "std", "var", "quantile", "percentile"),
    *("nanmean", "nanmedian", "nanstd", "average", "len", "length", "rank", "argsort", "sort"),
    *("cumsum", "cumprod", "cummax", "cummin", "diff", "lag", "shift", "rolling", "groupby"),
}
_CALLABLE = {*FUNCTIONS, *STATEFUL, *CONTRASTS}


def not_row_wise(text: str) -> FormulaError:
    return FormulaError(
        f"{text} depends on other rows, so new data would be transformed differently. Use "
        "center(x) or scale(x), which remember the training data, use pmin() or pmax() to compare "
        "within a row, or add the result to the data as a column."
    )


def check_expression(tree: ast.expr, columns: Sequence[str], context: Mapping[str, Any]) -> None:
    """Refuse unknown names, misplaced s() and C(), and well-known summaries of a column."""

    def visit(node: ast.AST) -> None:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            _check_call(node, tree, context)
            if (name := called_name(node)) and not name.startswith("`"):
                children.remove(node.func)
        elif _is_ambiguous_logic(node):
            raise FormulaError(
                f"In {label(tree)}, put each comparison in parentheses and join them with & or |, "
                "as in I((x > 0) & (x < 1))."
            )
        elif (column := column_of(node)) is not None:
            if column not in columns:
                raise unknown_column(column, columns)
        elif (name := dotted_name(node)) and not name.startswith("`"):
            root = name.split(".")[0]
            if not (root in context or root in CONTRASTS or name in CONSTANTS or _in_numpy(name)):
                raise unknown_column(name, columns)
            return
        for child in children:
            visit(child)

    visit(tree)


def _is_ambiguous_logic(node: ast.AST) -> bool:
    """In Python, unlike R, & and | bind more tightly than a comparison."""
    if not isinstance(node, ast.Compare):
        return isinstance(node, ast.BoolOp)
    return len(node.ops) > 1 or any(
        isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        for side in (node.left, *node.comparators)
    )


def _in_numpy(name: str) -> bool:
    return name.startswith("np.") and hasattr(np, name.split(".")[1])


def _check_call(call: ast.Call, whole: ast.expr, context: Mapping[str, Any]) -> None:
    name = called_name(call) or ""
    root = name.split(".")[0]
    if name == "s":
        raise FormulaError(
            f"s() must be a term of its own, but it lies within {label(whole)}. "
            "Transform its input instead, as in s(log(x))."
        )
    if name == "C":
        raise FormulaError(
            f"C() makes a factor, which cannot be used as a number in {label(whole)}. "
            "Write it as a term of its own, or in an interaction such as x:C(g)."
        )
    if root in context:
        return
    last = call.func.attr if isinstance(call.func, ast.Attribute) else name
    if last in _ACROSS_ROWS and not any(option.arg == "axis" for option in call.keywords):
        raise not_row_wise(label(whole))
    if not name or name.startswith("`") or name in _CALLABLE or root in CONTRASTS:
        return
    if _in_numpy(name):
        return
    if name in ("te", "ti", "ns"):
        raise FormulaError(f"Formulas have no {name}(). For a smooth, write s(x) or s(x1, x2).")
    if name == "cbind":
        parts = [label(part) for part in call.args]
        k, rest = parts if len(parts) == 2 else ("k", "n - k")
        trials = rest.removesuffix(f" - {k}") if rest.endswith(f" - {k}") else f"{k} + {rest}"
        raise FormulaError(
            f"Formulas have no cbind(). For successes and failures, write {k} ~ x | {trials} with "
            "family='binomial'. For several responses, stack them in a long table, and name its "
            "columns in unit= and across=."
        )
    if name == "offset":
        raise FormulaError(
            "Formulas have no offset(). Subtract it from the response, or put a count's exposure "
            "after the |, as in cases ~ x | expected."
        )
    match = closest(name, [*_CALLABLE, "s", "C", "factor", *context])
    hint = f"Did you mean {match}()? " if match else ""
    raise FormulaError(f"Formulas have no {name}(). {hint}Pass your own function in context=.")
