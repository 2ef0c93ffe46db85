"""Bind a formula to its training data, and give each term its columns of `Units.x`."""

from __future__ import annotations

import ast
import copy
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.units import Term
from cfmodel._formula.algebra import TermList
from cfmodel._formula.backend import full_rank_products
from cfmodel._formula.calls import PoolCall, Smooth
from cfmodel._formula.columns import Cells
from cfmodel._formula.design import Design, groups_of_one
from cfmodel._formula.learn import Covariate, Learner, learn_groups
from cfmodel._formula.limits import MAX_CENTRES, MIN_CENTRES, check_centres, check_width
from cfmodel._formula.neighbours import Neighbours
from cfmodel._formula.noise import noise_warning
from cfmodel._formula.parse import ParsedFormula
from cfmodel._formula.syntax import (
    called_name,
    column_of,
    columns_in,
    label,
    parse_expression,
    spell,
)
from cfmodel._formula.variables import Factor, GroupCodes, Numeric, Product, plain_level
from cfmodel.errors import DataError, FormulaError

Interaction = Sequence[tuple[Covariate, bool]]  # variables, and whether each loses its first level

_USUAL_CENTRES = 10  # what a level's smooth counts toward the limit, where k is not given


def build_design(
    parsed: ParsedFormula,
    frame: pd.DataFrame,
    *,
    noise_name: str,
    noise_default: float | None,
    distinct: Mapping[frozenset[str], pd.DataFrame] | None = None,
    censored: bool = False,
    quiet: bool = False,
) -> Design:
    """Learn a formula's factor levels and stateful transforms from the complete rows of `frame`.

    `noise_name` says what the part after | means, and without a `noise_default` it is required.
    If `frame` is a sample, `distinct` has the whole table's distinct rows for each set of
    `Design.level_columns`. With `censored`, rows that lack only their response count too, so that
    their levels are known. `quiet` holds back the warnings, which an earlier build has given.
    """
    noise_tree = parsed.noise or _default_noise(parsed.text, noise_name, noise_default)
    context, fills = parsed.context, _pool_means(parsed, frame)
    cells = Cells(frame, parsed.columns, fills)
    rows = cells.rows(cells.present())
    if not len(rows):
        raise _no_rows_error(cells)

    learner = Learner(cells, rows, context, distinct or {})
    response = learner.single_number(parsed.response)
    if censored:
        needed = cells.columns.keys() - parsed.response_only
        learner = replace(learner, rows=cells.rows(cells.present(needed), needed))
    noise = learner.single_number(noise_tree)
    df = None if parsed.df is None else learner.single_number(parsed.df)
    if df is not None and cells.gaps.keys() & parsed.noise_only:
        needed = cells.columns.keys() - parsed.noise_only
        kept = cells.present() | groups_of_one(cells, needed, noise, df, context)
        learner = replace(learner, rows=cells.rows(kept, needed))
    row_values = {name: learner.single_number(tree) for name, tree in parsed.row_values.items()}
    built = TermBuilder(parsed, learner)
    if not quiet:
        if text := noise_warning(noise.expression.text, noise_name):
            warn("noise_part", text)
        for finding in learner.warn:
            warn(finding.code, finding.text)
        if noise_name == "sampling variance" and _is_sum(parsed.response):
            warn(
                "summed_response",
                f"The response {(text := label(parsed.response))} is fitted as one sum. If you "
                f"mean that, write I({text}). For several responses, stack them in a long table, "
                "and name its columns in unit= and across=.",
            )

    columns = tuple(map(plain_level, parsed.columns))
    # A map is kept in a form that can be saved, and that has labels, for fits to other rows.
    variables = filter(None, (response, noise, df, *built.variables, *row_values.values()))
    used = {name for variable in variables for name in variable.expression.context_names}
    context = context | {name: read for name, read in built.maps.items() if name not in used}
    return Design(
        formula=parsed.text,
        response=response.expression.text,
        noise=noise.expression.text,
        terms=tuple(built.terms),
        columns=columns,
        factor_columns=tuple(name for name in columns if str(name) in learner.level_sources),
        response_variable=response,
        noise_variable=noise,
        variables=tuple(built.variables),
        products=tuple(built.products),
        context={name: _snapshot(value) for name, value in context.items()},
        df_variable=df,
        noise_name=noise_name,
        keeps_singles=True,
        row_values=row_values,
        fills=fills,
    )


def _pool_means(parsed: ParsedFormula, frame: pd.DataFrame) -> dict[str, float]:
    """Of the columns that only a pool() reads, in the rows that are complete in the others."""
    if not (pooled := parsed.pooled_only):
        return {}
    cells, means = Cells(frame, parsed.columns), {}
    complete = cells.present(cells.gaps.keys() - pooled - parsed.response_only)
    for name in (name for name in cells.columns if name in pooled):
        try:
            values = cells.numbers(name, complete)
        except DataError as error:
            raise DataError(f"{error} If it is a factor, take it out of pool().") from None
        values = values[np.isfinite(values)]
        # About the first value, so that a constant column stays exactly constant.
        means[name] = float(values[0] + np.mean(values - values[0])) if len(values) else 0.0
    return means


def _is_sum(tree: ast.expr) -> bool:
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add):
        return all(column_of(side) or _is_sum(side) for side in (tree.left, tree.right))
    return False


def _snapshot(value: Any) -> Any:
    """A value that later changes by the caller do not reach."""
    if isinstance(value, np.generic):
        return value.item()
    return copy.deepcopy(value) if isinstance(value, list | dict | set | np.ndarray) else value


def _default_noise(formula: str, noise_name: str, default: float | None) -> ast.expr:
    if default is not None:
        return parse_expression(repr(float(default)).removesuffix(".0"), ())
    example = {"sampling variance": "se**2", "degrees of freedom": "df"}.get(noise_name, "n")
    raise FormulaError(
        f'The formula lacks the {noise_name}. Add it after a |, as in "{formula} | {example}".'
    )


def _no_rows_error(cells: Cells) -> DataError:
    if not len(cells.index):
        return DataError("The data have no rows.")
    worst = max(cells.gaps, key=lambda name: cells.gaps[name].sum())
    return DataError(
        f"No row is complete: {spell(worst)} is missing in {cells.gaps[worst].sum():,} of "
        f"{len(cells.index):,} rows. Fill in the missing values, or leave that column out of the "
        "formula."
    )


class TermBuilder:
    """The terms of a formula, the variables that they read, and how to fill their columns."""

    def __init__(self, parsed: ParsedFormula, learner: Learner) -> None:
        self.terms: list[Term] = []
        self.products: list[Product | GroupCodes] = []
        self.maps: dict[str, Neighbours] = {}  # by their names in the context
        self.variables: list[Numeric | Factor] = []
        self._learner = learner
        self._known: dict[int, int] = {}  # each variable's place, by its identity
        self._labels: list[str] = []  # of the columns so far

        covariates, pools = parsed.covariates, parsed.pools
        smooths = {t: parsed.smooths[t[0]] for t in covariates.terms if t[0] in parsed.smooths}
        plain = [term for term in covariates.terms if term not in smooths and term[0] not in pools]
        codings = self._code(plain, covariates)
        # What gives each level a mean of its own, and which inputs have a smooth for all levels.
        self._grouped = {_grouping(covariates.atoms[t[0]]) for t in codings if len(t) == 1}
        self._grouped |= {
            _grouping(each.inputs[0])
            for each in smooths.values()
            if each.random and len(each.inputs) == 1 and not each.by
        }
        self._shared = {_inputs(each) for each in smooths.values() if not (each.by or each.random)}
        for term in covariates.terms:
            if term in codings:
                self._add_parametric(_name(term, covariates), codings[term])
            elif term[0] in pools:
                self._add_pool(pools[term[0]], codings)
            elif smooths[term].random:
                self._add_groups(smooths[term])
            else:
                self._add_smooths(smooths[term])
        check_centres(sum(term.k or _USUAL_CENTRES * term.by for term in self.terms))

    def _code(
        self, terms: list[tuple[str, ...]], covariates: TermList
    ) -> dict[tuple[str, ...], list[Interaction]]:
        """The products that give each parametric term a coding of full rank."""
        used = dict.fromkeys(name for term in terms for name in term)
        learnt = {name: self._learner.covariate(covariates.atoms[name]) for name in used}
        factors = frozenset(name for name in used if isinstance(learnt[name].variable, Factor))
        if not covariates.has_intercept and not any(set(term) <= factors for term in terms):
            raise FormulaError(
                "The model always has an intercept, so remove the 0 or - 1 from the formula. "
                "To shrink toward zero, pass center=0."
            )
        for term in terms:  # a lower bound, which spares the search for a full-rank coding
            width = math.prod(len(learnt[name].full) for name in term) - 1
            check_width(width, _name(term, covariates))
        codings: dict[tuple[str, ...], list[Interaction]] = {
            term: [[(learnt[name], reduced) for name, reduced in parts] for parts in coding]
            for term, coding in zip(terms, full_rank_products(tuple(terms), factors), strict=True)
        }
        widths = {_name(term, covariates): sum(map(_width, codings[term])) for term in terms}
        check_width(sum(widths.values()), max(widths, key=widths.__getitem__, default=""))
        return codings

    def _add_parametric(self, name: str, coding: list[Interaction]) -> None:
        indicators = all(
            isinstance(part.variable, Factor) and not (reduced and np.ndim(part.variable.coding))
            for parts in coding
            for part, reduced in parts
        )
        self._add_term(name, "factor" if indicators else "numeric", coding)

    def _add_pool(self, pool: PoolCall, plain: Mapping[Any, list[Interaction]]) -> None:
        """A column keeps its own name, unless a plain term or an earlier pool has that too."""
        taken = {text for each in plain.values() for parts in each for text in _labels(parts)[0]}
        taken |= {text for term in self.terms if term.kind == "pool" for text in term.labels}
        coding: list[Interaction] = []
        for tree in pool.members:
            variable = self._learner.single_number(tree, term=pool.name)
            text = variable.expression.text
            labels = [f"{pool.name}:{text}" if text in taken else text]
            coding.append([(Covariate(variable, labels, labels), False)])
        self._add_term(pool.name, "pool", coding)
        width = sum(len(t.columns) for t in self.terms if t.kind == "pool")
        check_width(
            width + sum(_width(parts) for each in plain.values() for parts in each), pool.name
        )

    def _add_groups(self, smooth: Smooth) -> None:
        name, groups = smooth.name, learn_groups(smooth, self._learner)
        places = self._places(filter(None, (*groups.factors, groups.slope)))
        if groups.neighbours and isinstance(smooth.neighbours, ast.Name):
            self.maps[smooth.neighbours.id] = groups.neighbours
        if self._admit(name, groups.size > 1):
            term = groups.term(name, len(self._labels))
            self.products.append(GroupCodes(name, len(self._labels), places, groups.cells))
            self.terms.append(term)
            self._labels += term.column_labels
            if groups.time:
                at, time = term.columns[-2], self._places([groups.time])
                self.products.append(Product(name, at, time, (False,)))
                if groups.factors[1:]:
                    self.products.append(GroupCodes(name, at + 1, places[1:2]))

    def _add_smooths(self, smooth: Smooth) -> None:
        name, k = smooth.name, self._centres(smooth)
        inputs: list[Interaction] = []
        for tree in smooth.inputs:
            if not columns_in(tree):
                raise FormulaError(f"In {name}, {label(tree)} reads no column. Write s(x, k=20).")
            variable = self._learner.single_number(tree, term=name)
            inputs.append([(Covariate(variable, [label(tree)], []), False)])
        if smooth.by is None:
            self._add_term(name, "smooth", inputs, k=k)
            return
        by = self._learner.covariate(smooth.by)
        coding, text = [*inputs, [(by, False)]], label(smooth.by)
        if isinstance(by.variable, Numeric):
            if by.variable.width > 1:
                raise FormulaError(f"{text} gives several columns where one is needed.")
            self._add_term(f"{name}:{text}", "smooth", coding, k=k, by=True, by_numeric=True)
            return
        if len(by.full) > 1 and _grouping(smooth.by) not in self._grouped:
            self._learner.warn(
                "centred_smooths",
                f"Each smooth of {name} by {text} is centred, so the levels have no means of their "
                f"own. Add + {text}.",
            )
        # Beside a smooth for all levels, an ordered factor's are differences from its first.
        for level in range(by.ordered and _inputs(smooth) in self._shared, len(by.full)):
            self._add_term(f"{name}:{by.full[level]}", "smooth", coding, level, k=k, by=True)

    def _centres(self, smooth: Smooth) -> int | None:
        if (k := smooth.k and self._learner.option(smooth.k, smooth.name)) is None:
            return None
        if not (isinstance(k, numbers.Real) and k in range(MIN_CENTRES, MAX_CENTRES + 1)):
            raise FormulaError(
                f"In {smooth.name}, k must be a whole number from {MIN_CENTRES} to {MAX_CENTRES}, "
                f"not {k!r}."
            )
        return int(float(k))

    def _places(self, variables: Iterable[Numeric | Factor]) -> tuple[int, ...]:
        """In `self.variables`, to which any that are new are added."""
        places = []
        for variable in variables:
            places.append(self._known.setdefault(id(variable), len(self.variables)))
            if places[-1] == len(self.variables):
                self.variables.append(variable)
        return tuple(places)

    def _admit(self, name: str, varies: bool) -> bool:
        if any(term.name == name for term in self.terms):
            raise FormulaError(f"The formula has {name} twice. Keep one.")
        if not varies:
            self._learner.warn(
                "empty_term",
                f"The term {name} is left out, as it has no columns. A factor needs two levels.",
            )
        return varies

    def _add_term(
        self,
        name: str,
        kind: Any,
        coding: list[Interaction],
        level: int | None = None,
        **options: Any,
    ) -> None:
        """With a `level`, the last product gives that level's column alone."""
        places = [self._places(part.variable for part, _ in parts) for parts in coding]
        if not self._admit(name, sum(map(_width, coding)) > 0):
            return
        start = len(self._labels)
        for parts, own in zip(coding, places, strict=True):
            only = level if parts is coding[-1] else None
            reduced = tuple(flag for _, flag in parts)
            self.products.append(Product(name, len(self._labels), own, reduced, only))
            labels = [":".join(each[::-1]) for each in itertools.product(*_labels(parts)[::-1])]
            self._labels += labels if only is None else [labels[only]]
        columns = tuple(range(start, len(self._labels)))
        self.terms.append(Term(name, kind, columns, tuple(self._labels[start:]), **options))


def _name(term: tuple[str, ...], covariates: TermList) -> str:
    return ":".join(label(covariates.atoms[name]) for name in term)


def _labels(parts: Interaction) -> list[list[str]]:
    return [part.reduced if reduced else part.full for part, reduced in parts]


def _width(parts: Interaction) -> int:
    return math.prod(map(len, _labels(parts)))


def _grouping(tree: ast.expr) -> str:
    """The same text for g, C(g) and C(g, contr.sum)."""
    return label(tree.args[0] if isinstance(tree, ast.Call) and called_name(tree) == "C" else tree)


def _inputs(smooth: Smooth) -> frozenset[str]:
    return frozenset(map(label, smooth.inputs))
