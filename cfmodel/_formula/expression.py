"""One expression of a formula, with all that it learnt from the training rows."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._formula import backend
from cfmodel._formula.columns import Subset
from cfmodel._formula.functions import (
    CONSTANTS,
    FUNCTIONS,
    as_float,
    as_number,
    comparable,
    is_safe,
)
from cfmodel._formula.limits import check_width
from cfmodel._formula.syntax import (
    called_name,
    columns_in,
    dotted_name,
    label,
    parse_expression,
    spell,
)
from cfmodel.errors import CfModelError, DataError, FormulaError

# Spline and polynomial bases are learnt from at most this many order statistics.
_BASIS_ROWS = 100_000
_ENVIRONMENT = {
    **FUNCTIONS,
    **CONSTANTS,
    **backend.CONTRASTS,
    "np": np,
    "<number>": as_number,
    "<float>": as_float,
    "<comparable>": comparable,
}
_LOGICAL = (ast.BitAnd, ast.BitOr)


@dataclass(frozen=True)
class Expression:
    """Code that gives a value for each row. Its text is the only code that a design runs."""

    text: str
    columns: tuple[str, ...]
    context_names: tuple[str, ...]
    states: tuple[dict[str, Any], ...] = ()  # one for each stateful call, innermost first

    @classmethod
    def from_tree(cls, tree: ast.expr, context: Mapping[str, Any]) -> Expression:
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        return cls(label(tree), tuple(columns_in(tree)), tuple(sorted(names & set(context))))

    def tree(self) -> ast.expr:
        return parse_expression(self.text, self.columns)

    def is_safe(self, context: Mapping[str, Any]) -> bool:
        """Whether it may be run from a file. A name that `context` lacks could be anything."""
        try:
            named = {name: context[name] for name in self.context_names}
            return is_safe(self.tree(), self.columns, named)
        except (KeyError, FormulaError, RecursionError):
            return False

    def learn(self, rows: Subset, context: Mapping[str, Any], *, as_labels: bool) -> Expression:
        """A copy whose stateful transforms have seen these rows."""
        states: list[dict[str, Any]] = []
        for code in self._program()[1]:
            known = replace(self, states=tuple(states))
            states.append(known._run(code, rows, context, as_labels))
        return replace(self, states=tuple(states))

    def evaluate(self, rows: Subset, context: Mapping[str, Any], *, as_labels: bool = False) -> Any:
        """The raw result. With `as_labels`, integer columns stay integers."""
        if self.columns and self.text == spell(self.columns[0]):  # the commonest case by far
            column = rows.columns[self.columns[0]]
            if column.dtype == np.float64:
                return column
        return self._run(self._program()[0], rows, context, as_labels)

    def _program(self) -> tuple[CodeType, tuple[CodeType, ...]]:
        return _compile(self.text, tuple(self.columns), tuple(self.context_names))

    def _run(
        self, code: CodeType, rows: Subset, context: Mapping[str, Any], as_labels: bool
    ) -> Any:
        environment = {**_ENVIRONMENT, "<stateful>": partial(_stateful, self)}
        for name in self.context_names:
            if name not in context:
                raise FormulaError(f"{self.text} needs {name}. Pass it in context=.")
            environment[name] = context[name]
        for name in self.columns:
            column = rows.columns[name]
            widen = column.dtype.kind in "iu" and not as_labels
            # A copy, because a function from the context may write to its argument.
            column = column.astype(np.float64) if widen else column.copy()
            column.index = pd.RangeIndex(len(column))
            environment[f"`{name}`"] = column
        with explained(self.text):
            return eval(code, environment)


@contextmanager
def explained(text: str) -> Iterator[None]:
    """Silence NumPy, whose NaNs are reported later, and name the expression in any error."""
    try:
        with np.errstate(all="ignore"):
            yield
    except CfModelError:
        raise
    except Exception as error:
        raise FormulaError(f"{text} cannot be evaluated: {error}") from error


def _stateful(
    expression: Expression, name: str, slot: int, x: Any, /, *arguments: Any, **options: Any
) -> Any:
    """Apply a stateful transform or, if it has no state yet, return the state that it learns."""
    for size in (*arguments[:3], options.get("df"), options.get("degree")):
        if name not in backend.SCALINGS and isinstance(size, int | float | np.integer):
            check_width(float(size), expression.text)
    x = np.asarray(as_number(x), dtype=np.float64)
    if x.ndim != 1:
        raise FormulaError(f"In {expression.text}, {name}() needs a single numeric column.")
    finite = np.isfinite(x)
    if slot >= len(expression.states):
        if not finite.any():
            raise DataError(f"The input of {expression.text} is NaN or infinite in every row.")
        seen = x[finite] if name in backend.SCALINGS else _order_statistics(x[finite])
        if name == "poly":
            _check_degree(expression.text, seen, *arguments, **options)
        return backend.learn_transform(name, seen, arguments, options)
    if not finite.any():
        return np.full(len(x), np.nan)
    try:
        part = backend.apply_transform(name, x[finite], arguments, options, expression.states[slot])
    except ValueError as error:
        raise DataError(f"{expression.text} cannot be evaluated on these rows: {error}") from error
    result = np.full((len(x), *part.shape[1:]), np.nan)
    result[finite] = part
    return result


def _check_degree(text: str, x: Array, degree: int = 1, raw: bool = False) -> None:
    """Past this degree, orthogonal polynomials are magnified rounding error."""
    if not raw and degree >= (distinct := len(np.unique(x))):
        raise DataError(
            f"The input of {text} has only {distinct} distinct values. Use a degree below that."
        )


def _order_statistics(x: Array) -> Array:
    ranks = np.linspace(0, len(x) - 1, min(len(x), _BASIS_ROWS)).round().astype(np.intp)
    return np.sort(x)[ranks]


@lru_cache(maxsize=4096)
def _compile(
    text: str, columns: tuple[str, ...], context_names: tuple[str, ...]
) -> tuple[CodeType, tuple[CodeType, ...]]:
    """The code of the whole expression, and of each stateful call in it."""
    rewriter = _Rewriter(context_names)
    whole = rewriter.visit(parse_expression(text, columns))
    first, *rest = (
        compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")
        for tree in (whole, *rewriter.stateful_calls)
    )
    return first, tuple(rest)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    """Guard the operands of arithmetic, and number the stateful calls."""

    def __init__(self, context_names: tuple[str, ...]) -> None:
        self.context_names = context_names
        self.stateful_calls: list[ast.expr] = []

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = dotted_name(node)
        if name in _ENVIRONMENT and name.split(".")[0] not in self.context_names:
            return ast.Name(name, ast.Load())
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, _LOGICAL):
            guard = "<float>" if isinstance(node.op, ast.Pow) else "<number>"
            node.left, node.right = _call(guard, node.left), _call(guard, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub | ast.UAdd):
            node.operand = _call("<number>", node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        left, right = node.left, node.comparators[0]
        if isinstance(right, ast.Constant):
            node.left = _call("<comparable>", left, right)
        elif isinstance(left, ast.Constant):
            node.comparators[0] = _call("<comparable>", right, left)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = called_name(node)
        if name in backend.STATEFUL and name not in self.context_names:
            slot = ast.Constant(len(self.stateful_calls))
            node.func = ast.Name("<stateful>", ast.Load())
            node.args = [ast.Constant(name), slot, *node.args]
            self.stateful_calls.append(node)
        return node
