"""Expressions as syntax trees, in which a column is a name in backticks."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Collection

from cfmodel.errors import FormulaError

_NAME = r"\.?[^\W\d]\w*(?:\.\w+)*\.*"  # R allows dots anywhere in a name
_QUOTED = r"""(?P<column>`[^`]+`|\bQ\(\s*(?:"[^"`]+"|'[^'`]+')\s*\))"""
_QUOTED += r"""|(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
# What R and Python may spell differently, and what must be stepped over to find it.
_FOREIGN = rf"{_QUOTED}|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?|(?P<name>{_NAME})"
_FOREIGN += r"|%in%|!(?!=)|[$^]|\s+"
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_RESERVED = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
_NAMESPACES = {"np", "contr"}
_R_ONLY = {"%in%": "np.isin(g, c('a', 'b'))", "!": "(flag == 0) or !=", "$": "the bare column name"}
_R_WORDS = {"^": "**", "TRUE": "True", "FALSE": "False", "factor": "C", "as.factor": "C"}


def outline(text: str, *, hide_brackets: bool = False) -> str:
    """The text with _ over whatever is in quotes, and optionally in brackets, which must match."""
    marks = list(re.sub(_QUOTED, lambda found: "_" * len(found[0]), text))
    awaited: list[str] = []
    for at, mark in enumerate(marks):
        if mark in "`'\"":
            raise FormulaError(f"A {mark} is never closed in {text!r}. Close it or remove it.")
        if mark == "#":
            raise FormulaError(f"{text!r} holds a #. Put an odd column name in backticks.")
        if mark in _CLOSERS:
            awaited.append(_CLOSERS[mark])
        elif mark in _CLOSERS.values() and (not awaited or awaited.pop() != mark):
            raise FormulaError(f"A {mark} closes nothing in {text!r}. Check the brackets.")
        if awaited and hide_brackets:
            marks[at] = "_"
    if awaited:
        raise FormulaError(f"A {awaited[-1]} is missing from {text!r}. Check the brackets.")
    return "".join(marks)


def parse_expression(text: str, columns: Collection[str] | None) -> ast.expr:
    """Read arithmetic in Python's or R's spelling. Nothing is executed.

    Without `columns`, any name that is not called is one.
    """
    stand_ins: dict[str, str] = {}

    def to_python(found: re.Match[str]) -> str:
        if found[0] in _R_ONLY:
            raise FormulaError(f"{text!r} uses R's {found[0]}. Write {_R_ONLY[found[0]]}.")
        if found["number"] or found[0].isspace():
            return f" {found['number'] or ''}"
        column, rest = _leading_column(found, columns)
        if column is None:
            return _R_WORDS.get(found[0], found[0])
        stand_ins[stand_in := f"_cfmodel_column_{found.start()}"] = f"`{column}`"
        return f" {stand_in}{rest}"

    outline(text)
    code = re.sub(_FOREIGN, to_python, text).strip()
    try:
        tree = ast.parse(code, mode="eval").body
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
    found: re.Match[str], columns: Collection[str] | None
) -> tuple[str | None, str]:
    """The column with which a piece of text begins, and any attributes that follow it."""
    name, before, after = found[0], found.string[: found.start()], found.string[found.end() :]
    if found["column"]:
        return (name if name.startswith("`") else name[2:-1].strip())[1:-1], ""
    if not found["name"] or name in _RESERVED or re.match(r"\s*=(?!=)", after):
        return None, ""
    if name.startswith(".") and re.search(r"""[\w.)\]`'"]\s*$""", before):
        return None, ""  # an attribute of what precedes it
    if not after.lstrip().startswith("("):
        return (name if columns is None or name in columns else None), ""
    # A method, as in gene.length.clip(0) or name.str.startswith("MT").
    parts = name.split(".")
    if parts[0] not in _NAMESPACES and name not in _R_WORDS:
        for size in range(len(parts) - 1, 0, -1):
            if (column := ".".join(parts[:size])) in (columns or ()):
                return column, name[len(column) :]
    return None, ""


def column_of(node: ast.AST) -> str | None:
    """The column's name, if the node is a bare column."""
    if isinstance(node, ast.Name) and node.id.startswith("`"):
        return node.id[1:-1]
    return None


def columns_in(tree: ast.AST) -> list[str]:
    """The columns that a tree reads, from left to right."""
    nodes = [tree] if isinstance(tree, ast.Name) else ast.walk(tree)  # most are bare columns
    names = [node for node in nodes if isinstance(node, ast.Name)]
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
    bare = re.fullmatch(_NAME, column) and not keyword.iskeyword(column)
    return column if bare else f"`{column}`"


def label(tree: ast.expr) -> str:
    """The expression as a user would write it."""
    if (column := column_of(tree)) is not None:
        return spell(column)
    return re.sub(_QUOTED, _respelt, ast.unparse(tree))


def _respelt(found: re.Match[str]) -> str:
    return spell(found[0][1:-1]) if found[0].startswith("`") else found[0]
