"""Give each term its columns of `Units.x`."""

from __future__ import annotations

import ast
import itertools
import math
import numbers
from dataclasses import dataclass, field

import numpy as np

from cfmodel._base.units import Term
from cfmodel._formula.algebra import Covariates
from cfmodel._formula.backend import full_rank_products
from cfmodel._formula.design import Product
from cfmodel._formula.learn import Learner, Learnt
from cfmodel._formula.limits import MAX_CENTRES, MIN_CENTRES, check_centres, check_width
from cfmodel._formula.syntax import called_name, columns_in, label
from cfmodel._formula.variables import Factor, Numeric
from cfmodel.errors import FormulaError

Parts = tuple[tuple[str, bool], ...]


@dataclass
class Layout:
    terms: list[Term] = field(default_factory=list)
    variables: list[Numeric | Factor] = field(default_factory=list)
    products: list[Product] = field(default_factory=list)
    level_sources: set[str | None] = field(default_factory=set)
    empty_terms: list[str] = field(default_factory=list)
    width: int = 0

    def add_term(self, name: str, kind: str, labels: list[str], k: int | None = None) -> None:
        columns = tuple(range(self.width, self.width + len(labels)))
        self.terms.append(Term(name, kind, columns, tuple(labels), k))  # type: ignore[arg-type]
        self.width += len(labels)


def lay_out(covariates: Covariates, learner: Learner) -> Layout:
    atoms = covariates.atoms
    names = {term: ":".join(label(atoms[name]) for name in term) for term in covariates.terms}
    parametric = tuple(term for term in names if called_name(atoms[term[0]]) != "s")
    used = dict.fromkeys(name for term in parametric for name in term)
    learnt = {name: learner.covariate(atoms[name]) for name in used}
    factors = frozenset(name for name in used if isinstance(learnt[name].variable, Factor))
    if not covariates.has_intercept and not any(set(term) <= factors for term in parametric):
        raise FormulaError(
            "The model always has an intercept, so remove the 0 or - 1 from the formula. "
            "To shrink toward zero, pass center=0."
        )
    for term in parametric:  # a lower bound, which spares the search for a full-rank coding
        check_width(math.prod(len(learnt[name].full) for name in term) - 1, names[term])
    codings = dict(zip(parametric, full_rank_products(parametric, factors), strict=True))
    widths = {
        term: sum(math.prod(map(len, _labels(parts, learnt))) for parts in coding)
        for term, coding in codings.items()
    }
    if widths:
        check_width(sum(widths.values()), names[max(widths, key=widths.__getitem__)])

    layout = Layout(variables=[entry.variable for entry in learnt.values()])
    layout.level_sources = {entry.level_source for entry in learnt.values()}
    for term, name in names.items():
        atom = atoms[term[0]]
        if term not in codings and isinstance(atom, ast.Call):
            _add_smooth(layout, atom, learner)
        elif widths[term]:
            _add_parametric(layout, name, codings[term], learnt)
        else:
            layout.empty_terms.append(name)
    check_centres(sum(term.k or 0 for term in layout.terms))
    return layout


def _labels(parts: Parts, learnt: dict[str, Learnt]) -> list[list[str]]:
    return [learnt[name].reduced if reduced else learnt[name].full for name, reduced in parts]


def _add_parametric(
    layout: Layout, name: str, coding: tuple[Parts, ...], learnt: dict[str, Learnt]
) -> None:
    labels: list[str] = []
    indicators = True
    for parts in coding:
        places = tuple(list(learnt).index(variable) for variable, _ in parts)
        reduced = tuple(flag for _, flag in parts)
        layout.products.append(Product(name, layout.width + len(labels), places, reduced))
        combinations = itertools.product(*reversed(_labels(parts, learnt)))
        labels += [":".join(reversed(combination)) for combination in combinations]
        for place, flag in zip(places, reduced, strict=True):
            variable = layout.variables[place]
            indicators &= isinstance(variable, Factor) and not (flag and np.ndim(variable.coding))
    layout.add_term(name, "factor" if indicators else "numeric", labels)


def _add_smooth(layout: Layout, call: ast.Call, learner: Learner) -> None:
    name = label(call)
    k = learner.option(call.keywords[0].value, call) if call.keywords else None
    if k is not None and not (
        isinstance(k, numbers.Real) and k in range(MIN_CENTRES, MAX_CENTRES + 1)
    ):
        raise FormulaError(
            f"In {name}, k must be a whole number from {MIN_CENTRES} to {MAX_CENTRES}, not {k!r}."
        )
    for offset, tree in enumerate(call.args):
        if not columns_in(tree):
            raise FormulaError(f"In {name}, {label(tree)} reads no column. Write s(x, k=20).")
        place = len(layout.variables)
        layout.variables.append(learner.single_number(tree, smooth=name))
        layout.products.append(Product(name, layout.width + offset, (place,), (False,)))
    inputs = [label(tree) for tree in call.args]
    layout.add_term(name, "smooth", inputs, None if k is None else int(float(k)))
