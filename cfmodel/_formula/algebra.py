"""Expand the covariate part into terms, refusing what formula algebra would silently change."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection
from typing import NamedTuple

from cfmodel._formula.backend import expand_terms, token_spans
from cfmodel._formula.limits import MAX_COLUMNS, check_width
from cfmodel._formula.syntax import label, outline, parse_expression
from cfmodel.errors import FormulaError

_POWERS = ("**", "^")
_OPERATORS = ("+", "-", "*", "/", ":", "%in%", "(", ")", *_POWERS)
_ATOM = re.compile(r"\.?[^\W\d]|[`{]")  # how a column or a call begins
_SIGN = re.compile(r"""\*\*|%in%|[=!<>]=|['"].*|[\w.]+|\S""", re.DOTALL)
_MAX_PRODUCTS = 10 * MAX_COLUMNS  # formulaic lists every product before it drops the repeats


class TermList(NamedTuple):
    atoms: dict[str, ast.expr]  # every column or call, under a stand-in name
    terms: list[tuple[str, ...]]  # stand-in names, without the intercept
    has_intercept: bool
    idle: list[str]  # atoms that are subtracted though never added


def expand(text: str, columns: Collection[str]) -> TermList:
    atoms, pieces = _replace_atoms(text, columns)
    _check_powers(pieces, atoms)
    if _count_products(pieces) > _MAX_PRODUCTS:
        check_width(_MAX_PRODUCTS, text)
    terms = expand_terms(" ".join(pieces)) if pieces else None
    if terms is None or any(name not in atoms for term in terms for name in term):
        raise FormulaError(
            f"The covariates {text!r} are malformed. Join terms with +, put arithmetic inside "
            "I(), and put a column name with spaces or symbols in backticks."
        )
    check_width(len(terms) - 1, text)
    used = {name for term in terms for name in term}
    idle = [name for name in atoms if name not in used and pieces.count(name) == 1]
    return TermList(atoms, [term for term in terms if term], () in terms, idle)


def _replace_atoms(text: str, columns: Collection[str]) -> tuple[dict[str, ast.expr], list[str]]:
    """Leave only operators and stand-in names, as formulaic cannot read R's expressions."""
    names: dict[str, str] = {}
    atoms = {}
    pieces: list[str] = []
    for source in _tokens(text):
        if _ATOM.match(source):
            tree = parse_expression(f"I({source[1:-1]})" if source[0] == "{" else source, columns)
            name = names.setdefault(ast.dump(tree), f"v{len(names)}")
            atoms[name] = tree
            pieces.append(name)
        else:
            for piece in _SIGN.findall(source):
                _check_operator(piece, pieces[-1] if pieces else "", text)
                pieces.append(piece)
    return atoms, pieces


def _tokens(text: str) -> list[str]:
    """formulaic's tokens, but s (x) and x.abs().clip(1) are one each."""
    # It would skip %% and {}, and take a backslash for an escape.
    plain = re.sub(r"(%in%)|%|\\|\{(?=\})|(?<=\{)\}", lambda found: found[1] or "@", outline(text))
    spans: list[slice] = []
    for span in token_spans(re.sub(r"(?<=[\w.)\]])(\s+)([(\[])", r"\2\1", plain)):
        if spans and _ATOM.match(text[spans[-1]]) and re.match(r"\.[^\W\d]", text[span]):
            span = slice(spans.pop().start, span.stop)
        spans.append(span)
    return [text[span] for span in spans]


def _check_operator(piece: str, previous: str, text: str) -> None:
    if piece == ".":
        raise FormulaError(
            "A formula cannot use . for all other columns: they often include functions of the "
            "response, such as its p-value. Name each covariate."
        )
    if piece == "|":
        raise FormulaError(
            f"The covariates {text!r} hold a | inside parentheses. For a grouping variable write "
            "C(g), or s(g, bs='re') to pool its levels. Put the noise part last, outside all "
            "parentheses."
        )
    if piece[0] in "'\"":
        raise FormulaError(f"{piece} is in quotes. Put a column's name in backticks.")
    is_intercept = piece in ("0", "1") and previous in ("", "+", "-", "(")
    is_order = piece[0] in "0123456789." and previous in _POWERS
    if not (piece in _OPERATORS or is_intercept or is_order):
        raise FormulaError(
            f"{piece} has no meaning between the terms of {text!r}. Put arithmetic and "
            "comparisons inside I(), as in I(x / 1000), and odd column names in backticks."
        )


def _check_powers(pieces: list[str], atoms: dict[str, ast.expr]) -> None:
    """Formula algebra reads x**2, x*x and x:x as x."""
    for at, piece in enumerate(pieces[1:-1], start=1):
        if piece not in (*_POWERS, "*", ":"):
            continue
        start = at - 1
        while start and pieces[start:at].count(")") > pieces[start:at].count("("):
            start -= 1
        base = set(pieces[start:at]) & set(atoms)
        if len(base) == 1 and (piece in _POWERS or pieces[at + 1] in base):
            name = label(atoms[base.pop()])
            power = pieces[at + 1] if piece in _POWERS and pieces[at + 1][0].isdigit() else "2"
            raise FormulaError(
                f"Between terms, {piece} crosses variables, so it would leave {name} as it is. "
                f"For a power, write I({name}**{power})."
            )


def _count_products(pieces: list[str]) -> float:
    """Roughly how many products the expansion lists, found without listing them."""

    def count(node: ast.expr) -> float:
        total = 0.0
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            total, node = total + count(node.right), node.left
        match node:
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int(order))):
                return total + min(count(left), _MAX_PRODUCTS) ** min(order, 20)
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return total + (count(left) + 1) * (count(right) + 1) - 1
            case ast.BinOp(left=left, op=ast.MatMult(), right=right):
                return total + count(left) * count(right)
            case ast.BinOp(left=left, right=right):
                return total + count(left) + count(right)
        return total + 1

    python = {":": "@", "^": "**", "%in%": "/"}
    try:
        return count(ast.parse(" ".join(python.get(p, p) for p in pieces), mode="eval").body)
    except (SyntaxError, RecursionError):
        return 0  # left for formulaic to judge
