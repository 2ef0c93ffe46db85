"""What the calls s() and pool() ask for.

The options of s() are those of mgcv (Wood, 2017). pool() makes one term of many numeric columns.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from cfmodel._formula.columns import unknown_column
from cfmodel._formula.limits import MAX_COLUMNS
from cfmodel._formula.syntax import called_name, column_of, columns_in, label
from cfmodel.errors import FormulaError

# mgcv's names for a general curve. One basis serves for them all.
_CURVES = ("tp", "cr", "ps", "bs")
_GROUPINGS = ("re", "mrf", "ar1")
_CYCLE = "For a cycle, write cc(x, df=6) or s(sin(2 * pi * x / period), cos(2 * pi * x / period))."
_BY_LEVEL = "For a smooth in each level, write g + s(x, by=g)."
_MAP = "s(area, bs='mrf', neighbours=edges)"
_BASES = "Leave bs out for a curve, pool a factor with bs='re', or follow time with bs='ar1'."
_CURES = {"cc": _CYCLE, "cp": _CYCLE, "fs": _BY_LEVEL, "sz": _BY_LEVEL}

_POOL_FORMS = "Write pool(a, b, c), or pool('x_*') for all the columns whose names begin with x_."
_LONGEST_NAME = 4  # members that a term's name lists in full


class Smooth(NamedTuple):
    name: str  # without a curve's by= and bs=, or a map's neighbours=
    inputs: list[ast.expr]
    k: ast.expr | None
    by: ast.expr | None
    random: bool  # a grouping term
    neighbours: ast.expr | None = None
    series: bool = False  # its first input is a time


def read_smooth(call: ast.Call) -> Smooth:
    text = label(call)
    options: dict[str | None, ast.expr] = {}
    for option in call.keywords:
        if option.arg not in ("k", "by", "bs", "neighbours"):
            raise FormulaError(
                f"{text} has the option {option.arg}, but the only options of s() are k, by, bs "
                f"and neighbours, as in s(x, k=20), s(x, by=g), s(g, bs='re') and {_MAP}."
            )
        if options.setdefault(option.arg, option.value) is not option.value:
            raise FormulaError(f"{text} gives {option.arg} more than once. Keep one.")
    if not call.args or any(isinstance(a, ast.Constant | ast.Starred) for a in call.args):
        raise FormulaError(
            f"{text} must list covariates, unquoted, as in s(x), s(x1, x2) or s(x, k=20)."
        )
    if len(set(map(label, call.args))) < len(call.args):
        raise FormulaError(f"{text} repeats a covariate. List each one once.")
    if isinstance(options.get("by"), ast.Constant):
        raise FormulaError(f"In {text}, by must be a covariate, unquoted, as in s(x, by=g).")
    basis, neighbours = _basis(options.get("bs"), text), options.get("neighbours")
    if (basis == "mrf") != (neighbours is not None) or (neighbours and call.args[1:]):
        raise FormulaError(
            f"{text} is not a whole map, which takes one column of areas, bs='mrf' and their "
            f"neighbours. Write {_MAP}, with context={{'edges': edges}}."
        )
    if basis == "ar1" and (call.args[2:] or called_name(call.args[0]) == "C"):
        raise FormulaError(
            f"{text} is not a series, which takes a numeric time and then at most one factor. "
            "Write s(year, bs='ar1'), or s(year, area, bs='ar1') for a series in each area."
        )
    if basis in _GROUPINGS:
        if "k" in options:
            raise FormulaError(f"{text} has an effect for every level, so leave k out.")
        kept = [each for each in call.keywords if each.arg != "neighbours"]
        name = label(ast.Call(call.func, call.args, kept))
        return Smooth(name, call.args, None, options.get("by"), True, neighbours, basis == "ar1")
    if any(called_name(argument) == "C" for argument in call.args):
        raise FormulaError(
            f"{text} smooths a factor. Write C() as a term of its own, or add bs='re' to pool "
            "its levels."
        )
    plain = ast.Call(call.func, call.args, [each for each in call.keywords if each.arg == "k"])
    return Smooth(label(plain), call.args, options.get("k"), options.get("by"), False)


def _basis(option: ast.expr | None, text: str) -> str:
    if option is None:
        return _CURVES[0]
    if not isinstance(option, ast.Constant) or not isinstance(option.value, str):
        raise FormulaError(f"In {text}, bs must be a name in quotes, as in s(g, bs='re').")
    if option.value not in (*_CURVES, *_GROUPINGS):
        cure = _CURES.get(option.value, _BASES)
        raise FormulaError(f"{text} asks for a basis that s() does not have. {cure}")
    return option.value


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
        raise FormulaError(f"{label(call)} must list columns, and takes no options. {_POOL_FORMS}")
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
        raise FormulaError(f"In {name}, {label(argument)} names no numeric column. {_POOL_FORMS}")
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
