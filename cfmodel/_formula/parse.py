"""Read a whole formula against the names of the data's columns."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cfmodel._formula.algebra import Covariates, expand
from cfmodel._formula.checks import check_expression
from cfmodel._formula.names import find_columns
from cfmodel._formula.smooths import read_smooth
from cfmodel._formula.syntax import (
    called_name,
    columns_in,
    label,
    outline,
    parse_expression,
    without_identity,
)
from cfmodel.errors import FormulaError, OptionError

_SHAPE = "Write it as response ~ covariates | noise, or response ~ covariates | variance | df."
_EMPTY_PARTS = (
    f"no response. {_SHAPE}",
    "nothing after ~. For no covariates, put 1.",
    f"nothing after |. {_SHAPE}",
)


class ParsedFormula(NamedTuple):
    text: str
    response: ast.expr
    covariates: Covariates
    noise: ast.expr | None
    df: ast.expr | None
    columns: list[Any]  # the data's own labels
    context: dict[str, Any]  # only the names that appear

    @property
    def response_only(self) -> set[str]:
        """The columns that the response reads, and no other part."""
        others = [*self.covariates.atoms.values(), self.noise, self.df]
        read = (column for tree in others if tree for column in columns_in(tree))
        return set(columns_in(self.response)).difference(read)

    @property
    def noise_only(self) -> set[str]:
        """The columns that the noise part reads, and no other part."""
        others = [self.response, *self.covariates.atoms.values(), self.df]
        read = (column for tree in others if tree for column in columns_in(tree))
        return set(columns_in(self.noise) if self.noise else ()).difference(read)


def checked_context(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if context is not None and not isinstance(context, Mapping):
        raise OptionError('context must map names to values, as in context={"cutoff": 5}.')
    return {
        name: value for name, value in (context or {}).items() if name != "np" or value is not np
    }


def parse_formula(
    formula: str, available: Sequence[Any], context: Mapping[str, Any] | None = None
) -> ParsedFormula:
    """Nothing in the formula is executed."""
    labels, context = list(available), checked_context(context)
    names = [str(column) for column in labels]
    left, middle, *right = _split(formula)
    response = parse_expression(left, names)
    covariates = expand(middle, names)
    after = [parse_expression(text, names) for text in right]

    check_expression(response, names, context)
    for atom in covariates.atoms.values():
        _check_neighbours(atom, context)
        for part in _parts(atom):
            check_expression(part, names, context)
    for tree in after:
        check_expression(tree, names, context)
    if not columns_in(response):
        raise FormulaError(f"The response {left} reads no column. Name the column of estimates.")
    _check_terms(covariates, response)

    used = [covariates.atoms[name] for term in covariates.terms for name in term]
    trees = [response, *used, *after]
    read = list(dict.fromkeys(column for tree in trees for column in columns_in(tree)))
    noise, df = [*after, None, None][:2]
    columns = [labels[place] for place in find_columns(read, names)]
    nodes = (node for tree in (*trees, *covariates.atoms.values()) for node in ast.walk(tree))
    named = [node.id for node in nodes if isinstance(node, ast.Name) and node.id in context]
    return ParsedFormula(
        formula, response, covariates, noise, df, columns, {name: context[name] for name in named}
    )


def _split(formula: str) -> list[str]:
    """The response and the covariates, then the noise and its degrees of freedom if given."""
    if not isinstance(formula, str):
        raise FormulaError(
            'The formula must be a string such as "y ~ s(x) | sigma2", '
            f"not {type(formula).__name__}."
        )
    marks = list(re.finditer("[~|]", outline(formula, hide_brackets=True)))
    if "".join(mark[0] for mark in marks) not in ("~", "~|", "~||"):
        raise FormulaError(f"The formula {formula!r} needs one ~, then at most two |. {_SHAPE}")
    cuts = [-1, *(mark.start() for mark in marks), len(formula)]
    parts = [formula[start + 1 : end].strip() for start, end in pairwise(cuts)]
    if "" in parts:
        fault = _EMPTY_PARTS[min(parts.index(""), 2)]
        raise FormulaError(f"The formula {formula!r} has {fault}")
    return parts


def _parts(atom: ast.expr) -> list[ast.expr]:
    """The expressions in an atom: the arguments of s() and C(), or else the atom itself."""
    if not isinstance(atom, ast.Call) or called_name(atom) not in ("s", "C"):
        return [atom]
    parts = [*atom.args, *(option.value for option in atom.keywords)]
    if called_name(atom) == "s":
        read_smooth(atom)
        return [x for part in parts for x in (_parts(part) if called_name(part) == "C" else [part])]
    if not atom.args:
        raise FormulaError(f"{label(atom)} names no column. Write it as C(g).")
    return parts


def _check_neighbours(atom: ast.expr, context: Mapping[str, Any]) -> None:
    if not isinstance(atom, ast.Call) or called_name(atom) != "s":
        return
    given = read_smooth(atom).neighbours
    if isinstance(given, ast.Name) and (name := given.id.strip("`")) in context:
        given.id = name  # a column of the same name cannot be meant
    elif isinstance(given, ast.Name | ast.Constant):
        raise FormulaError(
            f"In {label(atom)}, {label(given)} must be a name from the context. Pass the "
            "neighbours with the formula, as in neighbours=edges and context={'edges': edges}."
        )


def _check_terms(covariates: Covariates, response: ast.expr) -> None:
    atoms = covariates.atoms
    if covariates.idle:
        name = label(atoms[covariates.idle[0]])
        raise FormulaError(
            f"Between terms, - removes a term, but {name} was never added. For a difference, "
            f"write I(x - {name})."
        )
    source = columns_in(response)
    for term in covariates.terms:
        for atom in (atoms[name] for name in term):
            if len(term) > 1 and called_name(atom) == "s":
                raise FormulaError(
                    f"{label(atom)} cannot be part of an interaction. Smooth numeric covariates "
                    "jointly with s(x1, x2), or give each level a smooth with g + s(x, by=g)."
                )
            for part in _parts(atom):
                repeated = label(without_identity(part)) == label(without_identity(response))
                if repeated or (len(source) == 1 and columns_in(part) == source):
                    raise FormulaError(
                        f"The covariate {label(atom)} repeats the response {label(response)}, so "
                        "the prior would be fitted to the noise. Remove it."
                    )
