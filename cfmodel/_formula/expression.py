"""One expression of a formula, the functions that it knows, and whether it keeps to them.

Each function works row by row and has no side effects, so such an expression is safe to run from a
file.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._base.units import Array
from cfmodel._formula import backend
from cfmodel._formula.columns import Subset, is_categorical, is_numeric, not_numeric_error
from cfmodel._formula.limits import check_width
from cfmodel._formula.syntax import (
    called_name,
    column_of,
    columns_in,
    dotted_name,
    label,
    parse_expression,
    spell,
)
from cfmodel.errors import CfModelError, DataError, FormulaError

# Spline and polynomial bases are learnt from at most this many order statistics.
_BASIS_ROWS = 100_000
_LOGICAL = (ast.BitAnd, ast.BitOr)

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

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is a bare column."""
        return self.columns[0] if self.columns and self.text == spell(self.columns[0]) else None

    def is_safe(self, context: Mapping[str, Any]) -> bool:
        """Whether it may be run from a file. A name that `context` lacks could be anything."""
        try:
            named = {name: context[name] for name in self.context_names}
            return _is_safe(parse_expression(self.text, self.columns), self.columns, named)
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
        if self.column is not None:  # the commonest case by far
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


def _as_float(value: Any) -> Any:
    return as_number(value) * np.float64(1)


def _comparable(value: Any, other: Any) -> Any:
    """Refuse to compare text with a number, which is silently false in every row."""
    if isinstance(other, str) and is_numeric(value):
        raise FormulaError(f"Numbers are compared with the text {other!r}. Remove the quotes.")
    return value if isinstance(other, str) else as_number(value)


def _of_numbers(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        # A ufunc would write into one argument too many.
        if len(arguments) != count:
            raise TypeError(f"the function takes {count} argument(s), not {len(arguments)}")
        return function(*map(_as_float, arguments))

    return call


def _log(x: Any, base: Any = None) -> Any:
    return np.log(_as_float(x)) if base is None else np.log(_as_float(x)) / np.log(_as_float(base))


def _round(x: Any, digits: int = 0) -> Any:
    return np.round(_as_float(x), int(digits))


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
_ENVIRONMENT = {
    **FUNCTIONS,
    **CONSTANTS,
    **backend.CONTRASTS,
    "np": np,
    "<number>": as_number,
    "<float>": _as_float,
    "<comparable>": _comparable,
}


def _is_safe(tree: ast.expr, columns: Collection[str], context: Mapping[str, Any]) -> bool:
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
