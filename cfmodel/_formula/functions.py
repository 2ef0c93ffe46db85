"""The functions that formulas know, and whether an expression keeps to them.

Each works row by row and has no side effects, so such an expression is safe to run from a file.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._formula import backend
from cfmodel._formula.columns import is_categorical, is_numeric, not_numeric_error
from cfmodel._formula.syntax import called_name, column_of, dotted_name, spell
from cfmodel.errors import FormulaError

# Saved fits rely on these names.
_UFUNCS = """
    abs absolute fabs sign negative reciprocal square sqrt cbrt exp exp2 expm1 log log2 log10 log1p
    sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh hypot
    floor ceil trunc rint add subtract multiply divide power mod minimum maximum logaddexp
    deg2rad rad2deg isfinite isinf
""".split()  # noqa: SIM905
_BARE = "abs sign sqrt exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh floor ceil trunc"
_ALIASES = {
    **{name: name for name in _BARE.split()},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"ceiling": "ceil", "pmin": "minimum", "pmax": "maximum"},
}
_SCALARS = (bool, int, float, str, type(None))
_BINARY = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr),
)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def as_number(value: Any, name: str | None = None) -> Any:
    """An operand of arithmetic: booleans become floats, and text is refused."""
    if isinstance(value, list | tuple | str | bytes):
        raise FormulaError(f"{value!r} is not a number. Put a column's name in backticks.")
    if is_categorical(value) and is_numeric(value.dtype.categories):
        value = value.astype(value.dtype.categories.dtype)
    if not is_numeric(value):
        if getattr(value, "name", None) is not None:
            name = spell(str(value.name))
        values = value if isinstance(value, pd.Series) else pd.Series(np.ravel(value))
        raise not_numeric_error(name or "A part of the formula", values)
    if isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype):
        return value.astype(np.float64)  # what a comparison or method of a text column returns
    return value * 1.0 if as_array(value).dtype.kind == "b" else value


def as_array(value: Any) -> Any:
    """`np.asarray` looks for its protocols among a Series' labels, which hashes them all."""
    return value.to_numpy() if isinstance(value, pd.Series) else np.asarray(value)


def as_float(value: Any) -> Any:
    return as_number(value) * np.float64(1)


def comparable(value: Any, other: Any) -> Any:
    """Refuse to compare text with a number, which is silently false in every row."""
    if isinstance(other, str) and is_numeric(value):
        raise FormulaError(f"Numbers are compared with the text {other!r}. Remove the quotes.")
    return value if isinstance(other, str) else as_number(value)


def _of_numbers(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        # A ufunc would write into one argument too many.
        if len(arguments) != count:
            raise TypeError(f"the function takes {count} argument(s), not {len(arguments)}")
        return function(*map(as_float, arguments))

    return call


def _log(x: Any, base: Any = None) -> Any:
    return np.log(as_float(x)) if base is None else np.log(as_float(x)) / np.log(as_float(base))


def _round(x: Any, digits: int = 0) -> Any:
    return np.round(as_float(x), int(digits))


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(as_number(condition), yes, no)


def _isin(x: Any, values: Any) -> Any:
    return pd.Series(x).isin(values)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    f"np.{name}": _of_numbers(getattr(np, name), getattr(np, name).nin) for name in _UFUNCS
}
FUNCTIONS |= {alias: FUNCTIONS[f"np.{name}"] for alias, name in _ALIASES.items()}
FUNCTIONS |= {
    **dict.fromkeys(("expit", "plogis"), _of_numbers(special.expit, 1)),
    **dict.fromkeys(("logit", "qlogis"), _of_numbers(special.logit, 1)),
    **dict.fromkeys(("ifelse", "np.where"), _where),
    **dict.fromkeys(("round", "np.round"), _round),
    "pnorm": _of_numbers(special.ndtr, 1),
    "qnorm": _of_numbers(special.ndtri, 1),
    "np.clip": _of_numbers(np.clip, 3),
    "np.isin": _isin,
    "log": _log,
    "I": lambda x: x,
    "c": lambda *values: list(values),
}
CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "np.e": math.e, "np.inf": np.inf, "Inf": np.inf}


def is_safe(tree: ast.expr, columns: Collection[str], context: Mapping[str, Any]) -> bool:
    """Whether a tree holds only columns, plain values, operators and known functions.

    `context` has the names that take precedence over ours. Nothing is run to find out.
    """

    def allowed(node: ast.AST) -> bool:
        match node:
            case ast.Constant(value=value):
                return isinstance(value, _SCALARS)
            case ast.Name(id=name) if name in context:
                return _is_plain(context[name])
            case ast.Name() if column_of(node) is not None:
                return column_of(node) in columns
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
                    is_ours(called_name(node), (*FUNCTIONS, *backend.STATEFUL))
                    and all(option.arg and not option.arg.startswith("_") for option in options)
                    and all(map(allowed, [*arguments, *(option.value for option in options)]))
                )
        return False

    def is_ours(name: str | None, known: Collection[str]) -> bool:
        return name is not None and name in known and not {name, name.split(".")[0]} & set(context)

    return all(name.isidentifier() for name in context) and allowed(tree)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if type(value).__module__ == "numpy" and hasattr(value, "dtype"):
        return value.dtype.kind in "biufU"
    return isinstance(value, _SCALARS)
