"""Cut formula text into tokens, and at its `~` and `|`."""

from __future__ import annotations

import re
from typing import NamedTuple

from cfmodel.errors import FormulaError

NAME = r"\.?[^\W\d]\w*(?:\.\w+)*\.*"  # R allows dots anywhere in a name
_TOKEN = re.compile(
    rf"""(?P<quoted>`[^`]+`|Q\(\s*(?:"[^"`]+"|'[^'`]+')\s*\))
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
    |(?P<name>{NAME})
    |(?P<operator>\*\*|%in%|[=!<>]=|\S)""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SHAPE = "Write it as response ~ covariates | noise, or response ~ covariates | variance | df."


class Token(NamedTuple):
    kind: str  # a group name of _TOKEN
    text: str
    start: int
    end: int
    depth: int  # brackets count as lying outside what they enclose


def tokenize(text: str) -> list[Token]:
    tokens = []
    awaited: list[str] = []
    for match in _TOKEN.finditer(text):
        piece = match.group()
        if piece in ("`", "'", '"'):
            raise FormulaError(f"A {piece} is never closed in {text!r}. Close it or remove it.")
        if piece == "#":
            raise FormulaError(f"{text!r} holds a #. Put an odd column name in backticks.")
        if piece in _CLOSERS.values() and (not awaited or awaited.pop() != piece):
            raise FormulaError(f"A {piece} closes nothing in {text!r}. Check the brackets.")
        tokens.append(Token(str(match.lastgroup), piece, match.start(), match.end(), len(awaited)))
        if piece in _CLOSERS:
            awaited.append(_CLOSERS[piece])
    if awaited:
        raise FormulaError(f"A {awaited[-1]} is missing from {text!r}. Check the brackets.")
    return tokens


def unquote(token: Token) -> str:
    """The column name within backticks or Q("...")."""
    text = token.text if token.text.startswith("`") else token.text[2:-1].strip()
    return text[1:-1]


def split_formula(formula: str) -> list[str]:
    """The response and the covariates, then the noise and its degrees of freedom if given."""
    if not isinstance(formula, str):
        raise FormulaError(
            'The formula must be a string such as "y ~ s(x) | sigma2", '
            f"not a {type(formula).__name__}."
        )
    marks = [token for token in tokenize(formula) if token.depth == 0 and token.text in ("~", "|")]
    if [mark.text for mark in marks] not in (["~"], ["~", "|"], ["~", "|", "|"]):
        raise FormulaError(f"The formula {formula!r} needs one ~, then at most two |. {_SHAPE}")
    starts = [0, *(mark.end for mark in marks)]
    ends = [*(mark.start for mark in marks), len(formula)]
    response, covariates, *noise = (formula[a:b].strip() for a, b in zip(starts, ends, strict=True))
    if not response:
        raise FormulaError(f"The formula {formula!r} has no response. {_SHAPE}")
    if not covariates:
        raise FormulaError(
            f"The formula {formula!r} has nothing after ~. For no covariates, put 1."
        )
    if "" in noise:
        raise FormulaError(f"The formula {formula!r} has nothing after |. {_SHAPE}")
    return [response, covariates, *noise]
