"""What a call of pool() asks for: many numeric columns as one term."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from cfmodel._formula.limits import MAX_COLUMNS
from cfmodel._formula.names import unknown_column
from cfmodel._formula.syntax import called_name, column_of, columns_in, label
from cfmodel.errors import FormulaError

_FORMS = "Write pool(a, b, c), or pool('x_*') for all the columns whose names begin with x_."
_LONGEST_NAME = 4  # members that a term's name lists in full


class PoolCall(NamedTuple):
    name: str
    members: list[ast.expr]


def read_pool(
    call: ast.Call, response: ast.expr, columns: Sequence[str], context: Mapping[str, Any]
) -> PoolCall:
    """An argument is an expression, a pattern in quotes, or a list of patterns from the context."""
    shown = [label(each) for each in call.args]
    shown = shown if len(shown) <= _LONGEST_NAME else [*shown[:2], "...", shown[-1]]
    name, members = f"pool({', '.join(shown)})", []
    if call.keywords or not call.args:
        raise FormulaError(f"{label(call)} must list columns, and takes no options. {_FORMS}")
    for argument in call.args:
        if columns_in(argument) and called_name(argument) != "C":
            members.append(argument)
            continue
        for pattern in _patterns(argument, name, columns, context):
            members += _matches(pattern, name, columns_in(response), columns)
    members = list({column_of(each) or label(each): each for each in members}.values())
    if len(members) > MAX_COLUMNS:
        raise FormulaError(
            f"{name} has {len(members):,} columns, and the limit is {MAX_COLUMNS:,}. Leave out the "
            "rarest, or pool their leading principal components."
        )
    return PoolCall(name, members)


def _patterns(
    argument: ast.expr, name: str, columns: Sequence[str], context: Mapping[str, Any]
) -> list[str]:
    given: Any = None
    if isinstance(argument, ast.Name):
        if argument.id not in context:
            raise unknown_column(argument.id, columns)
        given = context[argument.id]
    elif isinstance(argument, ast.Constant):
        given = argument.value
    listed = [given] if isinstance(given, str) or not hasattr(given, "__len__") else list(given)
    if not listed or not all(isinstance(each, str) for each in listed):
        raise FormulaError(f"In {name}, {label(argument)} names no numeric column. {_FORMS}")
    return listed


def _matches(
    pattern: str, name: str, response: Sequence[str], columns: Sequence[str]
) -> list[ast.expr]:
    found = [pattern] if pattern in columns else [c for c in columns if fnmatchcase(c, pattern)]
    if not found:
        raise FormulaError(
            f"In {name}, {pattern!r} matches no column. A * stands for any text, as in 'x_*', and "
            f"case matters. The columns begin {', '.join(columns[:10])}."
        )
    for column in (column for column in response if column in found):
        raise FormulaError(
            f"In {name}, {pattern!r} matches the response {column}, so the prior would be fitted "
            "to the noise. Narrow the pattern, or rename that column."
        )
    return [ast.Name(f"`{column}`", ast.Load(), col_offset=0) for column in found]
