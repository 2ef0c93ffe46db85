"""Tell from its text whether a noise part is probably not what the family expects."""

from __future__ import annotations

import ast
import re
from collections import defaultdict

from cfmodel._formula.syntax import column_of, columns_in, label, parse_expression
from cfmodel.errors import FormulaError

_STANDARD_ERROR = re.compile(
    r"(.*_)?(se|sei|sem|sd|std|stdev|stddev|bse|lfcse|s_e|se_?beta(hat)?"
    r"|(std|st|standard)_?(err|error|dev|deviation))\d*(_.*)?|sigma"
)
_MARGIN = re.compile(r"(.*_)?(moe|margin(_of_error)?|ci|half_?width|upper|lower|[lu]cl)\d*(_.*)?")
_VARIANCE = re.compile(
    r"(.*_)?(var\d*|variance|sq|squared?|(s|se|sd|lfcse|sigma)_?2)(_.*)?|v[i\d]?|mse"
)
_STATISTIC = re.compile(r"(.*_)?([tz]|wald)_?(stat|statistic|score|val|value|ratio)?|stat(istic)?")
_EXPOSURES = {"expected", "exposure", "population", "pop", "person_years", "pyears"}
# The half and whole widths of normal intervals that hold 90%, 95% and 99%.
_WIDTHS = [times * z for z in (1.645, 1.96, 2.576) for times in (1, 2)]
_CHOICES = ("pmax", "pmin", "maximum", "minimum", "clip", "ifelse", "where")


def noise_warning(text: str, noise_name: str) -> str | None:
    """The warning that a noise part deserves, if any. `text` may be Python's or R's.

    Whatever stands within I() is taken as meant.
    """
    try:
        tree = parse_expression(_bare_columns(text), None)
    except FormulaError:
        return None
    text = label(tree)
    if noise_name == "exposure" and _function(tree) == "log":
        return (
            f"The part after | is the exposure, and not an offset, but it is {text}. "
            f"Drop the log. If you mean it, write I({text})."
        )
    if noise_name != "sampling variance":
        return None
    if _words(tree) in _EXPOSURES:
        fault = 'is named like an exposure. For counts, pass family="poisson"'
    elif _degree(tree) != 1:
        return None
    elif _MARGIN.fullmatch(_words(tree)) and not _STANDARD_ERROR.fullmatch(_words(tree)):
        fault = f"is named like a margin of error. If it is one at 90%, write ({text} / 1.645)**2"
    elif column_of(tree) is not None:
        fault = f"is named like a standard error. If it is one, write {text}**2"
    else:
        fault = f"looks like a standard error. If it is one, write ({text})**2"
    return (
        f"The part after | must be a variance, but {text} {fault}. "
        f"If it is a variance, write I({text})."
    )


def _bare_columns(text: str) -> str:
    """From R's d$se, d[["se"]], se[, 2] and stats::qt to se and qt."""
    text = re.sub(r"""[\w.]+\[\[?[\s,]*["']([^"'`]+)["']\s*\]\]?""", r"`\1`", text)
    return re.sub(r"(`[^`]+`)|[\w.]+(?:\$|::)|\[[^\]]*\]+", lambda found: found[1] or "", text)


def _degree(tree: ast.expr) -> float | None:
    """The power of a standard error that an expression seems to be: 2 for a variance."""
    powers: dict[str, float] = defaultdict(float)
    factors = {}
    for factor, power in _factors(tree, 1.0):
        factors[label(factor)] = factor
        powers[label(factor)] += power
    pairs = [(factors[text], power) for text, power in powers.items()]
    known = [power * degree for factor, power in pairs if (degree := _own_degree(factor))]
    if known:
        return sum(known)
    # No name says what it is, so go by the form: a root, or a size divided by its z.
    sizes = [power for factor, power in pairs if columns_in(factor) and not _is_z(factor)]
    divided = sizes == [1] and any(power == -1 and _is_z(factor) for factor, power in pairs)
    return 1 if divided or any(power % 1 == 0.5 for power in sizes) else None


def _factors(tree: ast.expr, power: float) -> list[tuple[ast.expr, float]]:
    """The expression as a product of powers, signs aside."""
    match tree:
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as op, right=right):
            sign = -1 if isinstance(op, ast.Div) else 1
            return _factors(left, power) + _factors(right, sign * power)
        case ast.BinOp(left=left, op=ast.Pow(), right=right) if exponent := _number(right):
            return _factors(left, power * exponent)
        case ast.Call(args=[left, right]) if _function(tree) == "power":
            return _factors(ast.BinOp(left, ast.Pow(), right), power)
        case ast.UnaryOp(operand=inner):
            return _factors(inner, power)
        case ast.Call(args=[inner]) | ast.Call(args=[], func=ast.Attribute(value=inner)):
            if exponent := {"abs": 1, "sqrt": 0.5, "square": 2}.get(_function(tree)):
                return _factors(inner, power * exponent)
    return [(tree, power)]


def _own_degree(factor: ast.expr) -> float | None:
    """The degree of a name, or the one that the parts of a sum or a choice agree on."""
    match factor:
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            parts = [left, right]
        case ast.Call(args=arguments) if _function(factor) in _CHOICES:
            parts = arguments[_function(factor) in ("ifelse", "where") :]
        case _:
            words = _words(factor)
            if _VARIANCE.fullmatch(words):
                return 2
            is_size = _STANDARD_ERROR.fullmatch(words) or _MARGIN.fullmatch(words)
            return 1 if is_size and "unscaled" not in words else None  # limma's has no units
    degrees = {_degree(part) for part in parts if columns_in(part)}
    return degrees.pop() if len(degrees) == 1 else None


def _is_z(factor: ast.expr) -> bool:
    """Whether it is a test statistic or a critical value."""
    if number := _number(factor):
        return any(abs(number / width - 1) < 0.004 for width in _WIDTHS)
    return _function(factor) in ("qnorm", "qt") or bool(_STATISTIC.fullmatch(_words(factor)))


def _number(tree: ast.expr) -> float | None:
    match tree:
        case ast.Constant(value=int(number) | float(number)) if number < 1e300:
            return number
        case ast.UnaryOp(op=ast.USub(), operand=inner) if size := _number(inner):
            return -size
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            above, below = _number(left), _number(right)
            return above / below if above and below else None
    return None


def _function(tree: ast.expr) -> str:
    match tree:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return ""


def _words(tree: ast.expr) -> str:
    """A column's name in lower case, with _ between its words; empty for anything else."""
    spaced = re.sub(r"(?<=[a-z])(?=S[ED]|MOE)", "_", column_of(tree) or "")
    return re.sub(r"[\W_]+", "_", spaced).lower()
