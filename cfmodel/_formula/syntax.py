"""Expressions as syntax trees, in which a column is a name in backticks."""

from __future__ import annotations

import ast
import copy
import keyword
import re
from collections.abc import Collection

from cfmodel._formula.tokens import NAME, Token, tokenize, unquote
from cfmodel.errors import FormulaError

_RESERVED = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
_NAMESPACES = {"np", "contr"}
_R_ONLY = {"%in%": "np.isin(g, c('a', 'b'))", "!": "(flag == 0) or !=", "$": "the bare column name"}
_R_WORDS = {
    "^": "**",
    "TRUE": "True",
    "FALSE": "False",
    "factor": "C",
    "as.factor": "C",
}


def parse_expression(text: str, columns: Collection[str] | None) -> ast.expr:
    """Read arithmetic in Python's or R's spelling. Nothing is executed."""
    tokens = tokenize(text)
    columns = [token.text for token in tokens] if columns is None else columns
    stand_ins: dict[str, str] = {}
    pieces = []
    for at, token in enumerate(tokens):
        before = tokens[at - 1] if at else None
        after = tokens[at + 1].text if at + 1 < len(tokens) else ""
        if token.text in _R_ONLY:
            raise FormulaError(f"{text!r} uses R's {token.text}. Write {_R_ONLY[token.text]}.")
        column, rest = _leading_column(token, before, after, columns)
        if column is not None:
            stand_in = f"_cfmodel_column_{at}"
            stand_ins[stand_in] = f"`{column}`"
            pieces.append(stand_in + rest)
        elif token.kind == "number":
            pieces.append(token.text.removesuffix("L"))
        else:
            joint = "" if before is None or before.end == token.start else " "
            pieces.append(joint + _R_WORDS.get(token.text, token.text))
            continue
        pieces[-1] = " " + pieces[-1]
    try:
        tree = ast.parse("".join(pieces).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"{text!r} is not a valid expression. If it holds a column name with spaces or "
            "symbols, put that name in backticks."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = stand_ins.get(node.id, node.id)
    return tree


def _leading_column(
    token: Token, before: Token | None, after: str, columns: Collection[str]
) -> tuple[str | None, str]:
    """The column with which a token begins, and any attributes that follow it."""
    if token.kind == "quoted":
        return unquote(token), ""
    if token.kind != "name" or token.text in _RESERVED or after == "=":
        return None, ""
    if token.text.startswith(".") and before and (before.kind != "operator" or before.text in ")]"):
        return None, ""  # an attribute of what precedes it
    if after != "(":
        return (token.text if token.text in columns else None), ""
    # A method, as in gene.length.clip(0) or name.str.startswith("MT").
    parts = token.text.split(".")
    if parts[0] not in _NAMESPACES and token.text not in _R_WORDS:
        for size in range(len(parts) - 1, 0, -1):
            if (name := ".".join(parts[:size])) in columns:
                return name, token.text[len(name) :]
    return None, ""


def column_of(node: ast.AST) -> str | None:
    """The column's name, if the node is a bare column."""
    if isinstance(node, ast.Name) and node.id.startswith("`"):
        return node.id[1:-1]
    return None


def columns_in(tree: ast.AST) -> list[str]:
    """The columns that a tree reads, from left to right."""
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    names.sort(key=lambda node: node.col_offset)
    return list(dict.fromkeys(name for name in map(column_of, names) if name is not None))


def dotted_name(node: ast.AST) -> str | None:
    """The text of a name such as log or np.log; None for any other node."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and (owner := dotted_name(node.value)):
        return f"{owner}.{node.attr}"
    return None


def called_name(node: ast.AST) -> str | None:
    return dotted_name(node.func) if isinstance(node, ast.Call) else None


def without_identity(tree: ast.expr) -> ast.expr:
    """The x of I(x)."""
    while isinstance(tree, ast.Call) and called_name(tree) == "I" and len(tree.args) == 1:
        tree = tree.args[0]
    return tree


def spell(column: str) -> str:
    """A column's name as it is written in a formula."""
    bare = re.fullmatch(NAME, column) and not keyword.iskeyword(column)
    return column if bare else f"`{column}`"


def label(tree: ast.expr) -> str:
    """The expression as a user would write it."""
    tree = copy.deepcopy(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and (column := column_of(node)) is not None:
            node.id = spell(column)
    return ast.unparse(tree)
