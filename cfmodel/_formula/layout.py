"""Give each term its columns of `Units.x`."""

from __future__ import annotations

import ast
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from cfmodel._base.findings import Findings
from cfmodel._base.units import Term
from cfmodel._formula.algebra import Covariates
from cfmodel._formula.backend import full_rank_products
from cfmodel._formula.groups import learn_groups
from cfmodel._formula.learn import Learner, Learnt
from cfmodel._formula.limits import MAX_CENTRES, MIN_CENTRES, check_centres, check_width
from cfmodel._formula.matrix import Grouping, Product
from cfmodel._formula.neighbours import Neighbours
from cfmodel._formula.smooths import Smooth, read_smooth
from cfmodel._formula.syntax import called_name, columns_in, label
from cfmodel._formula.variables import Factor, Numeric
from cfmodel.errors import FormulaError

Parts = Sequence[tuple[Learnt, bool]]  # variables, each with whether it loses its first level

_USUAL_CENTRES = 10  # what a level's smooth counts toward the limit, where k is not given


class Layout:
    """The terms of a formula, the variables that they read, and how to fill their columns."""

    def __init__(self, covariates: Covariates, learner: Learner) -> None:
        self.terms: list[Term] = []
        self.products: list[Product | Grouping] = []
        self.maps: dict[str, Neighbours] = {}  # by their names in the context
        self.learnt: list[Learnt] = []
        self.warn = Findings()  # things that are allowed but probably not meant
        self._learner = learner
        self._labels: list[str] = []  # of the columns so far

        atoms = covariates.atoms
        smooths = {
            term: read_smooth(atom)
            for term in covariates.terms
            if isinstance(atom := atoms[term[0]], ast.Call) and called_name(atom) == "s"
        }
        codings = self._code([term for term in covariates.terms if term not in smooths], covariates)
        # What gives each level a mean of its own, and which inputs have a smooth for all levels.
        self._grouped = {_grouping(atoms[term[0]]) for term in codings if len(term) == 1}
        self._grouped |= {
            _grouping(each.inputs[0])
            for each in smooths.values()
            if each.random and len(each.inputs) == 1 and not each.by
        }
        self._shared = {_inputs(each) for each in smooths.values() if not (each.by or each.random)}
        for term in covariates.terms:
            if term in codings:
                self._add_parametric(_name(term, covariates), codings[term])
            elif smooths[term].random:
                self._add_groups(smooths[term])
            else:
                self._add_smooths(smooths[term])
        check_centres(sum(term.k or _USUAL_CENTRES * term.by for term in self.terms))

    def _code(
        self, terms: list[tuple[str, ...]], covariates: Covariates
    ) -> dict[tuple[str, ...], list[Parts]]:
        """The products that give each parametric term a coding of full rank."""
        used = dict.fromkeys(name for term in terms for name in term)
        learnt = {
            name: self._keep(self._learner.covariate(covariates.atoms[name])) for name in used
        }
        factors = frozenset(name for name in used if isinstance(learnt[name].variable, Factor))
        if not covariates.has_intercept and not any(set(term) <= factors for term in terms):
            raise FormulaError(
                "The model always has an intercept, so remove the 0 or - 1 from the formula. "
                "To shrink toward zero, pass center=0."
            )
        for term in terms:  # a lower bound, which spares the search for a full-rank coding
            width = math.prod(len(learnt[name].full) for name in term) - 1
            check_width(width, _name(term, covariates))
        codings: dict[tuple[str, ...], list[Parts]] = {
            term: [[(learnt[name], reduced) for name, reduced in parts] for parts in coding]
            for term, coding in zip(terms, full_rank_products(tuple(terms), factors), strict=True)
        }
        widths = {_name(term, covariates): sum(map(_width, codings[term])) for term in terms}
        check_width(sum(widths.values()), max(widths, key=widths.__getitem__, default=""))
        return codings

    def _add_parametric(self, name: str, coding: list[Parts]) -> None:
        indicators = all(
            isinstance(part.variable, Factor) and not (reduced and np.ndim(part.variable.coding))
            for parts in coding
            for part, reduced in parts
        )
        self._add_term(name, "factor" if indicators else "numeric", coding)

    def _add_groups(self, smooth: Smooth) -> None:
        name, groups = smooth.name, learn_groups(smooth, self._learner)
        variables = [v for v in (*groups.factors, groups.slope) if v]
        places = tuple(self._keep(Learnt(v, [], [], _source(v))).place for v in variables)
        if groups.neighbours and isinstance(smooth.neighbours, ast.Name):
            self.maps[smooth.neighbours.id] = groups.neighbours
        if self._admit(name, groups.size > 1):
            term = groups.term(name, len(self._labels))
            self.products.append(Grouping(name, len(self._labels), places, groups.cells))
            self.terms.append(term)
            self._labels += term.column_labels

    def _add_smooths(self, smooth: Smooth) -> None:
        name, k = smooth.name, self._centres(smooth)
        inputs: list[Parts] = []
        for tree in smooth.inputs:
            if not columns_in(tree):
                raise FormulaError(f"In {name}, {label(tree)} reads no column. Write s(x, k=20).")
            variable = self._learner.single_number(tree, smooth=name)
            inputs.append([(self._keep(Learnt(variable, [label(tree)], [])), False)])
        if smooth.by is None:
            self._add_term(name, "smooth", inputs, k=k)
            return
        by = self._keep(self._learner.covariate(smooth.by))
        coding, text = [*inputs, [(by, False)]], label(smooth.by)
        if isinstance(by.variable, Numeric):
            if by.variable.width > 1:
                raise FormulaError(f"{text} gives several columns where one is needed.")
            self._add_term(f"{name}:{text}", "smooth", coding, k=k, by=True, by_numeric=True)
            return
        if len(by.full) > 1 and _grouping(smooth.by) not in self._grouped:
            self.warn(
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

    def _keep(self, learnt: Learnt) -> Learnt:
        self.learnt.append(learnt._replace(place=len(self.learnt)))
        return self.learnt[-1]

    def _admit(self, name: str, varies: bool) -> bool:
        if any(term.name == name for term in self.terms):
            raise FormulaError(f"The formula has {name} twice. Keep one.")
        if not varies:
            self.warn(
                "empty_term",
                f"The term {name} is left out, as it has no columns. A factor needs two levels.",
            )
        return varies

    def _add_term(
        self, name: str, kind: Any, coding: list[Parts], level: int | None = None, **options: Any
    ) -> None:
        """With a `level`, the last product gives that level's column alone."""
        if not self._admit(name, sum(map(_width, coding)) > 0):
            return
        start = len(self._labels)
        for parts in coding:
            only = level if parts is coding[-1] else None
            places = tuple(part.place for part, _ in parts)
            reduced = tuple(flag for _, flag in parts)
            self.products.append(Product(name, len(self._labels), places, reduced, only))
            labels = [":".join(each[::-1]) for each in itertools.product(*_labels(parts)[::-1])]
            self._labels += labels if only is None else [labels[only]]
        columns = tuple(range(start, len(self._labels)))
        self.terms.append(Term(name, kind, columns, tuple(self._labels[start:]), **options))


def _source(variable: Numeric | Factor) -> str | None:
    """The one column that a factor's levels come from."""
    columns = variable.expression.columns
    return columns[0] if isinstance(variable, Factor) and len(columns) == 1 else None


def _name(term: tuple[str, ...], covariates: Covariates) -> str:
    return ":".join(label(covariates.atoms[name]) for name in term)


def _labels(parts: Parts) -> list[list[str]]:
    return [part.reduced if reduced else part.full for part, reduced in parts]


def _width(parts: Parts) -> int:
    return math.prod(map(len, _labels(parts)))


def _grouping(tree: ast.expr) -> str:
    """The same text for g, C(g) and C(g, contr.sum)."""
    return label(tree.args[0] if isinstance(tree, ast.Call) and called_name(tree) == "C" else tree)


def _inputs(smooth: Smooth) -> frozenset[str]:
    return frozenset(map(label, smooth.inputs))
