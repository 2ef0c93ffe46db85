"""Grouping terms: s(g, bs="re"), maps and series. Each has one column of codes."""

from __future__ import annotations

import ast
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array, Term
from cfmodel._formula.calls import Smooth
from cfmodel._formula.columns import is_categorical
from cfmodel._formula.learn import Learner
from cfmodel._formula.limits import check_levels
from cfmodel._formula.neighbours import Neighbours, lacks_labels, read_neighbours, require_areas
from cfmodel._formula.syntax import called_name, columns_in, label
from cfmodel._formula.variables import Factor, Numeric, factorize, plain_level, sorted_levels
from cfmodel.errors import DataError, FormulaError


class GroupLevels(NamedTuple):
    """What a grouping term learns from the training rows."""

    factors: list[Factor]
    slope: Numeric | None
    names: list[str]  # of the factors, and then of any slope
    cells: Array | None = None  # see `GroupCodes.cells`
    neighbours: Neighbours | None = None
    time: Numeric | None = None  # of a series, which is also its first factor

    @property
    def size(self) -> int:
        return len(self.factors[0].levels if self.cells is None else self.cells)

    def term(self, name: str, start: int) -> Term:
        sizes = [len(factor.levels) for factor in self.factors]
        cells = np.arange(self.size) if self.cells is None else self.cells
        places = np.unravel_index(cells, sizes, order="F")
        values = [
            [factor.levels[place] for place in own.tolist()]
            for factor, own in zip(self.factors, places, strict=True)
        ]
        parts = [
            [f"{text}[{level}]" for level in own]
            for text, own in zip(self.names, values, strict=False)
        ]
        ending = f":{self.names[-1]}" if self.slope else ""
        width, times = 1 + bool(self.slope), None
        if self.time:
            series = places[1] if places[1:] else np.zeros(self.size)
            width, times = width + 2, np.column_stack([np.array(values[0], dtype=float), series])
        return Term(
            name,
            "groups",
            tuple(range(start, start + width)),
            tuple(":".join(each) + ending for each in zip(*parts, strict=True)),
            variable=":".join(self.names),
            levels=tuple(zip(*values, strict=True)) if values[1:] else tuple(values[0]),
            edges=self.neighbours.edges if self.neighbours else None,
            times=times,
        )


def learn_groups(smooth: Smooth, learner: Learner) -> GroupLevels:
    time = learner.time(smooth.inputs[0], smooth.name) if smooth.series else None
    inputs, slope_tree = (smooth.inputs, smooth.by) if time else _factors_and_slope(smooth, learner)
    names = [label(tree) for tree in (*inputs, slope_tree) if tree]
    slope = learner.slope(slope_tree, smooth.name) if slope_tree else None
    if smooth.neighbours:
        factor, neighbours = _map(smooth, learner)
        return GroupLevels([factor], slope, names, neighbours=neighbours)
    rows = learner.combinations_of(name for tree in inputs for name in columns_in(tree))
    factors = [learner.group(tree, rows) for tree in inputs]
    if len(factors) == 1:
        return GroupLevels(factors, slope, names, time=time)
    sizes = [len(factor.levels) for factor in factors]
    if math.prod(sizes) >= 2**62:
        raise FormulaError(f"{smooth.name} crosses too many factors. Join them in one column.")
    excused = np.ones(len(rows), dtype=bool)  # an undefined level is reported with its row, later
    codes = np.array([factor.codes(rows, learner.context, excused) for factor in factors])
    cells = np.unique(np.ravel_multi_index(codes[:, (codes >= 0).all(axis=0)], sizes, order="F"))
    check_levels(len(cells), smooth.name)
    return GroupLevels(factors, slope, names, cells, time=time)


def _factors_and_slope(smooth: Smooth, learner: Learner) -> tuple[list[ast.expr], ast.expr | None]:
    """A number with fractions is a slope, as in mgcv. Whole numbers are labels."""
    kinds = [learner.kind(tree) for tree in smooth.inputs]
    factors = [tree for tree, kind in zip(smooth.inputs, kinds, strict=True) if kind != "fractions"]
    slopes = [tree for tree in (*smooth.inputs, smooth.by) if tree and tree not in factors]
    if not factors:
        name = label(slopes[0])
        raise FormulaError(
            f"{smooth.name} pools the levels of a factor, but {name} holds fractions. If they are "
            f"labels, write C({name}) there. For a slope in each level, write "
            f"s(g, by={name}, bs='re')."
        )
    if slopes[1:]:
        raise FormulaError(
            f"{smooth.name} has slopes for both {label(slopes[0])} and {label(slopes[1])}. Give "
            "each a term of its own, or write C() around one that holds labels."
        )
    whole = [tree for tree, kind in zip(smooth.inputs, kinds, strict=True) if kind == "whole"]
    if not slopes and (doubtful := whole[len(whole) == len(factors) :]):
        name = label(doubtful[-1])
        others = ", ".join(label(tree) for tree in factors if tree is not doubtful[-1])
        pairs = ", ".join(f"C({label(tree)})" if tree in whole else label(tree) for tree in factors)
        learner.warn(
            "numbers_as_labels",
            f"In {smooth.name}, the whole numbers of {name} are taken as labels, so each "
            f"combination has an effect of its own. If you mean that, write "
            f"s({pairs}, bs='re'). For a slope in each level, as mgcv would fit, "
            f"write s({others}, by={name}, bs='re').",
        )
    return factors, slopes[0] if slopes else None


def _map(smooth: Smooth, learner: Learner) -> tuple[Factor, Neighbours]:
    """The levels are all the map's areas, with data or not. No other can be placed on it."""
    assert smooth.neighbours is not None
    tree, name = smooth.inputs[0], label(smooth.neighbours)
    given = learner.option(smooth.neighbours, smooth.name)
    factor = learner.group(tree, learner.rows)
    column, areas = factor.expression.text, factor.levels
    if lacks_labels(given):
        declared = called_name(tree) == "C" and "levels=" in label(tree)
        areas = areas if declared else tuple(_matrix_order(factor, name, given.shape[0], learner))
    neighbours = read_neighbours(given, name, areas)
    require_areas(neighbours, name, factor.levels, column)
    present = set(factor.levels)
    ordered = (*factor.levels, *(area for area in neighbours.areas if area not in present))
    if list(factor.levels) == sorted_levels(present):
        ordered = tuple(sorted_levels(neighbours.areas))
    return Factor(factor.expression, ordered, 0), neighbours.in_order(ordered)


def _matrix_order(factor: Factor, name: str, size: int, learner: Learner) -> Sequence[Any]:
    """The areas that a matrix without labels stands for. Those of dropped rows count."""
    column, rows = factor.expression.text, learner.all_rows(factor.expression.columns)
    values = pd.Series(factor.expression.evaluate(rows, learner.context, as_labels=True))
    seen = factorize(values, column)[1]
    label_it = "Make it a DataFrame with the ids as its index and its columns"
    if learner.distinct:
        raise DataError(f"{name} has no labels, which a large Dask table needs. {label_it}.")
    order, used = sorted_levels(seen), set(seen)
    if is_categorical(values):
        order = [*map(plain_level, values.cat.categories)]
        order = order if len(order) == size else [area for area in order if area in used]
    if len(order) == size and seen != [area for area in order if area in used]:
        learner.warn(
            "unlabelled_map",
            f"{name} has no labels, so its rows are taken in the order of the levels of {column}, "
            f"which is not the order of the data's rows. {label_it} to be sure.",
        )
    return order
