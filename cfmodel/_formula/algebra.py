"""Expand the covariate part into terms, refusing what formula algebra would silently change."""

from __future__ import annotations

import ast
from collections.abc import Collection
from typing import NamedTuple

from cfmodel._formula.backend import expand_terms
from cfmodel._formula.limits import MAX_COLUMNS, check_width
from cfmodel._formula.syntax import label, parse_expression
from cfmodel._formula.tokens import Token, tokenize
from cfmodel.errors import FormulaError

_POWERS = ("**", "^")
_OPERATORS = ("+", "-", "*", "/", ":", "%in%", "(", ")", *_POWERS)
_MAX_PRODUCTS = 10 * MAX_COLUMNS  # formulaic lists every product before it drops the repeats


class Covariates(NamedTuple):
    atoms: dict[str, ast.expr]  # every column or call, under a stand-in name
    terms: list[tuple[str, ...]]  # stand-in names, without the intercept
    has_intercept: bool
    idle: list[str]  # atoms that are subtracted though never added


def expand(text: str, columns: Collection[str]) -> Covariates:
    atoms, pieces = _replace_atoms(text, columns)
    _check_powers(pieces, atoms)
    if _count_products(pieces) > _MAX_PRODUCTS:
        check_width(_MAX_PRODUCTS, text)
    terms = expand_terms(" ".join(pieces))
    if terms is None or any(name not in atoms for term in terms for name in term):
        raise FormulaError(
            f"The covariates {text!r} are malformed. Join terms with +, put arithmetic inside "
            "I(), and put a column name with spaces or symbols in backticks."
        )
    check_width(len(terms) - 1, text)
    used = {name for term in terms for name in term}
    idle = [name for name in atoms if name not in used and pieces.count(name) == 1]
    return Covariates(atoms, [term for term in terms if term], () in terms, idle)


def _replace_atoms(text: str, columns: Collection[str]) -> tuple[dict[str, ast.expr], list[str]]:
    """Leave only operators and stand-in names, so that formulaic sees none of our syntax."""
    tokens = tokenize(text)
    names: dict[str, str] = {}
    atoms = {}
    pieces: list[str] = []
    at = 0
    while at < len(tokens):
        token = tokens[at]
        if token.kind in ("name", "quoted") or token.text == "{":
            at = _end_of_atom(tokens, at)
            source = text[token.start : tokens[at].end]
            tree = parse_expression(f"I({source[1:-1]})" if token.text == "{" else source, columns)
            name = names.setdefault(ast.dump(tree), f"v{len(names)}")
            atoms[name] = tree
            pieces.append(name)
        else:
            _check_operator(token, pieces[-1] if pieces else "", text)
            pieces.append(token.text)
        at += 1
    return atoms, pieces


def _end_of_atom(tokens: list[Token], at: int) -> int:
    """The last token of the name, call or chain of methods that starts here."""
    depth = tokens[at].depth
    while at + 1 < len(tokens):
        following = tokens[at + 1]
        is_method = following.kind == "name" and following.text.startswith(".")
        inside = following.depth > depth or tokens[at].depth > depth or tokens[at].text in "([{"
        if not (inside or is_method or following.text in ("(", "[")):
            break
        at += 1
    return at


def _check_operator(token: Token, previous: str, text: str) -> None:
    if token.text == ".":
        raise FormulaError(
            "A formula cannot use . for all other columns: they often include functions of the "
            "response, such as its p-value. Name each covariate."
        )
    if token.text == "|":
        raise FormulaError(
            f"The covariates {text!r} hold a | inside parentheses. For a grouping variable write "
            "C(g), and put the noise part last, outside all parentheses."
        )
    if token.kind == "string":
        raise FormulaError(f"{token.text} is in quotes. Put a column's name in backticks.")
    is_intercept = token.text in ("0", "1") and previous in ("", "+", "-", "(")
    is_order = token.kind == "number" and previous in _POWERS
    if not (token.text in _OPERATORS or is_intercept or is_order):
        raise FormulaError(
            f"{token.text} has no meaning between the terms of {text!r}. Put arithmetic and "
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
