"""Decide, without running it, whether an expression from a file may be run."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

from cfmodel._formula.backend import STATEFUL
from cfmodel._formula.expression import Expression
from cfmodel._formula.functions import CONSTANTS, FUNCTIONS
from cfmodel._formula.syntax import called_name, column_of, dotted_name
from cfmodel.errors import FormulaError

_SCALARS = (bool, int, float, str, type(None))
_BINARY = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr),
)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def is_safe(expression: Expression, context: Mapping[str, Any]) -> bool:
    """Whether the expression holds only columns, plain values, operators and known functions."""

    def allowed(node: ast.AST) -> bool:
        match node:
            case ast.Constant(value=value):
                return isinstance(value, _SCALARS)
            case ast.Name(id=name) if name in expression.context_names:
                return name in context and _is_plain(context[name])
            case ast.Name() if column_of(node) is not None:
                return column_of(node) in expression.columns
            case ast.Name() | ast.Attribute():
                return is_ours(dotted_name(node), CONSTANTS)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return all(map(allowed, items))
            case ast.UnaryOp(operand=operand):
                return allowed(operand)
            case ast.BinOp(left=left, op=op, right=right):
                return isinstance(op, _BINARY) and allowed(left) and allowed(right)
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return isinstance(op, _COMPARISONS) and allowed(left) and allowed(right)
            case ast.Call(args=arguments, keywords=options):
                return (
                    is_ours(called_name(node), (*FUNCTIONS, *STATEFUL))
                    and all(option.arg and not option.arg.startswith("_") for option in options)
                    and all(map(allowed, [*arguments, *(option.value for option in options)]))
                )
        return False

    def is_ours(name: str | None, known: Any) -> bool:
        return (
            name is not None
            and name in known
            and not {name, name.split(".")[0]} & set(expression.context_names)
        )

    try:
        names_are_plain = all(name.isidentifier() for name in expression.context_names)
        return names_are_plain and allowed(expression.tree())
    except (FormulaError, RecursionError):
        return False


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if type(value).__module__ == "numpy" and hasattr(value, "dtype"):
        return value.dtype.kind in "biufU"
    return isinstance(value, _SCALARS)
