"""Read a whole formula against the names of the data's columns, and refuse its plain faults."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from cfmodel._formula.algebra import TermList, expand
from cfmodel._formula.backend import CONTRASTS, STATEFUL
from cfmodel._formula.calls import PoolCall, Smooth, read_pool, read_smooth
from cfmodel._formula.columns import closest, find_columns, unknown_column
from cfmodel._formula.expression import CONSTANTS, FUNCTIONS
from cfmodel._formula.syntax import (
    called_name,
    column_of,
    columns_in,
    dotted_name,
    label,
    outline,
    parse_expression,
    spell,
    without_identity,
)
from cfmodel.errors import FormulaError, OptionError

_SHAPE = "Write it as response ~ covariates | noise, or response ~ covariates | variance | df."
_EMPTY_PARTS = (
    f"no response. {_SHAPE}",
    "nothing after ~. For no covariates, put 1.",
    f"nothing after |. {_SHAPE}",
)
_ACROSS_ROWS = {
    *("mean", "median", "sum", "min", "max", "sd", "std", "var", "quantile", "percentile"),
    *("nanmean", "nanmedian", "nanstd", "average", "len", "length", "rank", "argsort", "sort"),
    *("cumsum", "cumprod", "cummax", "cummin", "diff", "lag", "shift", "rolling", "groupby"),
}
_WHOLE_TERMS = ("pool", "offset")
_CALLABLE = {*FUNCTIONS, *STATEFUL, *CONTRASTS}


class ParsedFormula(NamedTuple):
    text: str
    response: ast.expr
    covariates: TermList  # without the offsets
    smooths: dict[str, Smooth]  # by their stand-in names
    pools: dict[str, PoolCall]  # likewise
    noise: ast.expr | None
    df: ast.expr | None
    columns: list[Any]  # the data's own labels
    context: dict[str, Any]  # only the names that appear
    row_values: dict[str, ast.expr]  # as in `Design`

    @property
    def response_only(self) -> set[str]:
        return self._read_only_by(self.response)

    @property
    def noise_only(self) -> set[str]:
        return self._read_only_by(self.noise)

    @property
    def pooled_only(self) -> set[str]:
        return self._read_only_by(*(tree for pool in self.pools.values() for tree in pool.members))

    @property
    def needed(self) -> list[Any]:
        """The columns in which a gap drops its row."""
        pooled = self.pooled_only
        return [name for name in self.columns if str(name) not in pooled]

    @property
    def trees(self) -> list[ast.expr]:
        """Every part that is evaluated."""
        terms: list[ast.expr] = []
        for name in dict.fromkeys(name for term in self.covariates.terms for name in term):
            terms += (
                self.pools[name].members if name in self.pools else [self.covariates.atoms[name]]
            )
        trees = self.response, *terms, self.noise, self.df, *self.row_values.values()
        return [tree for tree in trees if tree]

    def _read_only_by(self, *parts: ast.expr | None) -> set[str]:
        """The columns that these parts of the formula read, and no other part."""
        own = set(filter(None, parts))
        return _columns(own) - _columns(set(self.trees) - own) if own else set()


def _columns(trees: Iterable[ast.expr]) -> set[str]:
    return {name for tree in trees for name in columns_in(tree)}


def checked_context(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if context is not None and not isinstance(context, Mapping):
        raise OptionError('context must map names to values, as in context={"cutoff": 5}.')
    return {
        name: value for name, value in (context or {}).items() if name != "np" or value is not np
    }


def parse_formula(
    formula: str,
    available: Sequence[Any],
    context: Mapping[str, Any] | None = None,
    null: str | None = None,
) -> ParsedFormula:
    """Nothing in the formula is executed. `null` names a column with each row's null."""
    labels, context = list(available), checked_context(context)
    names = [str(column) for column in labels]
    left, middle, *right = _split(formula)
    response = parse_expression(left, names)
    covariates = expand(middle, names)
    after = [parse_expression(text, names) for text in right]
    noise, df = [*after, None, None][:2]

    smooths, pools = {}, {}
    for name, atom in covariates.atoms.items():
        if isinstance(atom, ast.Call) and called_name(atom) == "s":
            smooths[name] = read_smooth(atom)
            _check_neighbours(smooths[name].neighbours, atom, context)
        elif isinstance(atom, ast.Call) and _is_ours(atom, "pool", context):
            pools[name] = read_pool(atom, response, names, context)
    parts = {
        name: pools[name].members if name in pools else _parts(atom, context)
        for name, atom in covariates.atoms.items()
    }
    known = dict.fromkeys(names)
    for tree in (response, *chain(*parts.values()), *after):
        _check_expression(tree, known, context)
    if not columns_in(response):
        raise FormulaError(f"The response {left} reads no column. Name the column of estimates.")
    _check_terms(covariates, parts, response, context)

    row_values = {} if null is None else {"null": _null_column(null, names)}
    offsets = [t for t in covariates.terms if _is_ours(covariates.atoms[t[0]], "offset", context)]
    if summands := [parts[name][0] for (name,) in offsets]:
        row_values["offset"] = reduce(lambda a, b: ast.BinOp(a, ast.Add(), b), summands)
    covariates = covariates._replace(terms=[t for t in covariates.terms if t not in offsets])
    trees = (response, *covariates.atoms.values(), *after)
    named = [node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)]
    used = {name: context[name] for name in named if name in context}
    parsed = ParsedFormula(
        formula, response, covariates, smooths, pools, noise, df, [], used, row_values
    )
    read = list(dict.fromkeys(column for tree in parsed.trees for column in columns_in(tree)))
    return parsed._replace(columns=[labels[place] for place in find_columns(read, names)])


def _null_column(name: str, names: list[str]) -> ast.expr:
    if name not in names:
        raise OptionError(
            f"null={name!r} is not a number, and the data have no such column. Give one value for "
            "all the rows, or the name of a column with each row's own."
        )
    return parse_expression(spell(name), names)


def _is_ours(atom: ast.expr, name: str, context: Mapping[str, Any]) -> bool:
    """A function from the context takes precedence over pool() and offset()."""
    return called_name(atom) == name and not callable(context.get(name))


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


def _parts(atom: ast.expr, context: Mapping[str, Any]) -> list[ast.expr]:
    """The expressions in an atom: the arguments of s(), C() or offset(), or else the atom."""
    if not isinstance(atom, ast.Call):
        return [atom]
    parts = [*atom.args, *(option.value for option in atom.keywords)]
    if called_name(atom) == "s":
        inner = (_parts(part, context) if called_name(part) == "C" else [part] for part in parts)
        return [*chain(*inner)]
    if _is_ours(atom, "offset", context):
        if len(atom.args) != 1 or atom.keywords:
            raise FormulaError(f"{label(atom)} must hold one expression, as in offset(log(base)).")
        return parts
    if called_name(atom) == "C" and not atom.args:
        raise FormulaError(f"{label(atom)} names no column. Write it as C(g).")
    return parts if called_name(atom) == "C" else [atom]


def _check_neighbours(given: ast.expr | None, atom: ast.expr, context: Mapping[str, Any]) -> None:
    if isinstance(given, ast.Name) and (name := given.id.strip("`")) in context:
        given.id = name  # a column of the same name cannot be meant
    elif isinstance(given, ast.Name | ast.Constant):
        raise FormulaError(
            f"In {label(atom)}, {label(given)} must be a name from the context. Pass the "
            "neighbours with the formula, as in neighbours=edges and context={'edges': edges}."
        )


def _check_terms(
    covariates: TermList,
    parts: Mapping[str, list[ast.expr]],
    response: ast.expr,
    context: Mapping[str, Any],
) -> None:
    atoms = covariates.atoms
    if covariates.idle:
        name = label(atoms[covariates.idle[0]])
        raise FormulaError(
            f"Between terms, - removes a term, but {name} was never added. For a difference, "
            f"write I(x - {name})."
        )
    source, text = columns_in(response), label(without_identity(response))
    for term in covariates.terms:
        for name, atom in ((name, atoms[name]) for name in term):
            if len(term) > 1 and called_name(atom) == "s":
                raise FormulaError(
                    f"{label(atom)} cannot be part of an interaction. Smooth numeric covariates "
                    "jointly with s(x1, x2), or give each level a smooth with g + s(x, by=g)."
                )
            if len(term) > 1 and any(_is_ours(atom, each, context) for each in _WHOLE_TERMS):
                raise FormulaError(
                    f"{label(atom)} cannot be part of an interaction. Add it with +."
                )
            for part in parts[name]:
                read = columns_in(part)
                if read == source and (len(read) == 1 or label(without_identity(part)) == text):
                    raise FormulaError(
                        f"The covariate {label(atom)} repeats the response {label(response)}, so "
                        "the prior would be fitted to the noise. Remove it."
                    )


def not_row_wise(text: str) -> FormulaError:
    return FormulaError(
        f"{text} depends on other rows, so new data would be transformed differently. Use "
        "center(x) or scale(x), which remember the training data, use pmin() or pmax() to compare "
        "within a row, or add the result to the data as a column."
    )


def _check_expression(tree: ast.expr, columns: Collection[str], context: Mapping[str, Any]) -> None:
    """Refuse unknown names, misplaced s() and C(), and well-known summaries of a column."""

    def visit(node: ast.AST) -> None:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            _check_call(node, tree, context)
            if (name := called_name(node)) and not name.startswith("`"):
                children.remove(node.func)
        elif _is_ambiguous_logic(node):
            raise FormulaError(
                f"In {label(tree)}, put each comparison in parentheses and join them with & or |, "
                "as in I((x > 0) & (x < 1))."
            )
        elif (column := column_of(node)) is not None:
            if column not in columns:
                raise unknown_column(column, [*columns])
        elif (name := dotted_name(node)) and not name.startswith("`"):
            root = name.split(".")[0]
            if not (root in context or root in CONTRASTS or name in CONSTANTS or _in_numpy(name)):
                raise unknown_column(name, [*columns])
            return
        for child in children:
            visit(child)

    visit(tree)


def _is_ambiguous_logic(node: ast.AST) -> bool:
    """In Python, unlike R, & and | bind more tightly than a comparison."""
    if not isinstance(node, ast.Compare):
        return isinstance(node, ast.BoolOp)
    return len(node.ops) > 1 or any(
        isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        for side in (node.left, *node.comparators)
    )


def _in_numpy(name: str) -> bool:
    return name.startswith("np.") and hasattr(np, name.split(".")[1])


def _check_call(call: ast.Call, whole: ast.expr, context: Mapping[str, Any]) -> None:
    name = called_name(call) or ""
    root = name.split(".")[0]
    if name == "s":
        raise FormulaError(
            f"s() must be a term of its own, but it lies within {label(whole)}. "
            "Transform its input instead, as in s(log(x))."
        )
    if name == "C":
        raise FormulaError(
            f"C() makes a factor, which cannot be used as a number in {label(whole)}. "
            "Write it as a term of its own, or in an interaction such as x:C(g)."
        )
    if root in context:
        return
    last = call.func.attr if isinstance(call.func, ast.Attribute) else name
    if last in _ACROSS_ROWS and not any(option.arg == "axis" for option in call.keywords):
        raise not_row_wise(label(whole))
    if not name or name[0] == "`" or name in _CALLABLE or root in CONTRASTS or _in_numpy(name):
        return
    if name in ("te", "ti", "ns"):
        raise FormulaError(f"Formulas have no {name}(). For a smooth, write s(x) or s(x1, x2).")
    if name == "cbind":
        parts = [label(part) for part in call.args]
        k, rest = parts if len(parts) == 2 else ("k", "n - k")
        trials = rest.removesuffix(f" - {k}") if rest.endswith(f" - {k}") else f"{k} + {rest}"
        raise FormulaError(
            f"Formulas have no cbind(). For successes and failures, write {k} ~ x | {trials} with "
            "family='binomial'. For several responses, stack them in a long table, and name its "
            "columns in unit= and across=."
        )
    if name in _WHOLE_TERMS:
        raise FormulaError(
            f"{name}() must be a term of its own, between the ~ and the |, but it lies within "
            f"{label(whole)}."
        )
    match = closest(name, [*_CALLABLE, "s", "C", "factor", *_WHOLE_TERMS, *context])
    hint = f"Did you mean {match}()? " if match else ""
    raise FormulaError(f"Formulas have no {name}(). {hint}Pass your own function in context=.")
