"""Learn each variable from the training rows: its kind, its levels and its transforms' state.

The variables of a grouping term, which is s(g, bs="re"), a map or a series, are learnt together.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.findings import Findings
from cfmodel._base.units import Array, Term
from cfmodel._formula.backend import code_factor
from cfmodel._formula.calls import Smooth
from cfmodel._formula.columns import (
    Cells,
    Subset,
    is_categorical,
    is_numeric,
    is_time,
    not_numeric_error,
)
from cfmodel._formula.expression import Expression, as_number, explained
from cfmodel._formula.limits import check_levels, check_width
from cfmodel._formula.neighbours import Neighbours, lacks_labels, read_neighbours, require_areas
from cfmodel._formula.parse import not_row_wise
from cfmodel._formula.syntax import called_name, columns_in, label
from cfmodel._formula.text import describe_twins, find_twins, looks_numeric, text_error
from cfmodel._formula.variables import Factor, Numeric, factorize, plain_level, sorted_levels
from cfmodel.errors import CfModelError, DataError, FormulaError

_PROBE_ROWS = 64


class Covariate(NamedTuple):
    """A variable, and the labels of its columns."""

    variable: Numeric | Factor
    full: list[str]
    reduced: list[str]  # when another term spans the reference level
    ordered: bool = False


@dataclass(frozen=True)
class Learner:
    cells: Cells
    rows: Subset  # the complete ones
    context: Mapping[str, Any]
    distinct: Mapping[frozenset[str], pd.DataFrame]  # see `build_design`; empty unless a sample
    warn: Findings = field(default_factory=Findings)  # what is allowed but probably not meant
    level_sources: set[str] = field(default_factory=set)  # see `Design.factor_columns`

    def single_number(self, tree: ast.expr, *, term: str | None = None) -> Numeric:
        """A response, a noise part, or an input of a `term` that takes numbers."""
        expression, sample = self._expression(tree, as_labels=False)
        if term is not None and np.ndim(sample) == 1 and not is_numeric(sample):
            values = pd.Series(expression.evaluate(self.rows, self.context))
            self._refuse_false_factor(expression, values, factorize(values, expression.text)[1])
            raise FormulaError(
                f"{term} needs numbers, but {expression.text} is a factor. "
                f"Write it as a term of its own, + {expression.text}, or pool its levels with "
                f"s({expression.text}, bs='re')."
            )
        if np.ndim(sample) > 1 and np.shape(sample)[1:] != (1,):
            raise FormulaError(f"{expression.text} gives several columns where one is needed.")
        if not is_numeric(sample):
            as_number(expression.evaluate(self.rows, self.context), expression.text)
        return Numeric(expression)

    def covariate(self, tree: ast.expr) -> Covariate:
        name, declared = label(tree), called_name(tree) == "C"
        inner, options = self._factor_arguments(tree)
        expression, sample = self._expression(inner, as_labels=declared, covariate=True)
        if is_numeric(sample) and not declared:
            count = np.shape(sample)[1] if np.ndim(sample) > 1 else 0
            labels = [f"{name}[{number + 1}]" for number in range(count)] or [name]
            return Covariate(Numeric(expression, len(labels)), labels, labels)
        if (levels := options.get("levels")) is None:
            levels = self._observed_levels(expression, self.rows, declared)
            self._note_twins(expression.text, levels)
        levels = _listed_levels(levels, name)
        check_width(len(levels) - 1, f"{name}, which has {len(levels):,} levels")
        with explained(name):
            coding, suffixes = code_factor(options.get("contrasts"), levels)
        return Covariate(
            Factor(expression, levels, coding),
            [f"{name}[{level}]" for level in levels],
            [name + suffix for suffix in suffixes],
            getattr(self.rows.columns[expression.columns[0]].dtype, "ordered", False),
        )

    def kind(self, tree: ast.expr) -> str:
        """Whether an input of a grouping term holds "labels", "whole" numbers or "fractions"."""
        if called_name(tree) == "C":
            return "labels"
        expression, _ = self._expression(tree, as_labels=True, covariate=True)
        values = expression.evaluate(self.rows, self.context, as_labels=True)
        if not is_numeric(values) or values.dtype.kind == "b":
            return "labels"
        numbers = np.asarray(values, dtype=float)
        return "fractions" if (numbers[np.isfinite(numbers)] % 1).any() else "whole"

    def group(self, tree: ast.expr, rows: Subset) -> Factor:
        """A factor of a grouping term, with any levels that C() lists and all that `rows` have."""
        inner, options = self._factor_arguments(tree)
        expression, _ = self._expression(inner, as_labels=True, covariate=True)
        levels = self._observed_levels(expression, rows, declared=True)
        if (listed := options.get("levels")) is None:
            self._note_twins(expression.text, levels)
        else:
            levels = list(dict.fromkeys([*_listed_levels(listed, label(tree)), *levels]))
        check_levels(len(levels), label(tree))
        return Factor(expression, tuple(levels), 0, pooled=True)

    def time(self, tree: ast.expr, term: str) -> Numeric:
        expression, sample = self._expression(tree, as_labels=False, covariate=True)
        if np.ndim(sample) != 1 or not is_numeric(sample):
            dated = np.ndim(sample) == 1 and is_time(pd.Series(sample))
            fault = "holds dates" if dated else "does not hold a number for each row"
            raise DataError(
                f"In {term}, the time {expression.text} {fault}. Convert it to numbers, such as "
                "the year or the months since a starting date. The time comes first in the term, "
                "and any factor second."
            )
        return Numeric(expression)

    def slope(self, tree: ast.expr, term: str) -> Numeric:
        variable = self.covariate(tree).variable
        if isinstance(variable, Factor) or variable.width > 1:
            raise FormulaError(
                f"In {term}, {label(tree)} must give one number for each row, to have a slope. For "
                "an effect for each pair of levels, write s(g, h, bs='re')."
            )
        return variable

    def combinations_of(self, columns: Iterable[str]) -> Subset:
        """Rows that hold each combination of values that these columns take in the table."""
        if (names := frozenset(columns)) not in self.distinct:
            return self.rows
        cells = Cells(self.distinct[names], names)
        return cells.rows(cells.present())

    def option(self, tree: ast.expr, term: str) -> Any:
        """The value of an argument such as the k of s()."""
        if columns_in(tree):
            raise FormulaError(
                f"In {term}, {label(tree)} must be a constant, but it reads a column."
            )
        return Expression.from_tree(tree, self.context).evaluate(self.rows, self.context)

    def _expression(
        self, tree: ast.expr, *, as_labels: bool, covariate: bool = False
    ) -> tuple[Expression, Any]:
        """The expression with its state, and its value in a few rows."""
        expression = Expression.from_tree(tree, self.context)
        if not expression.columns:
            value = expression.evaluate(self.rows, self.context)
            if covariate or np.ndim(value):
                raise FormulaError(
                    f"{expression.text} reads no column of the data. Add it to the data as a "
                    "column, so that it stays with its rows."
                )
            return expression, value
        if expression.column is not None:
            return expression, self.rows.columns[expression.column]
        for name in expression.context_names:
            value = self.context[name]
            per_row = isinstance(value, np.ndarray | pd.Series) and value.ndim > 0
            if per_row and len(value) == len(self.rows.index):
                raise FormulaError(
                    f"{name} in the context has one value for each row. Add it to the data as a "
                    "column, so that it stays with its rows."
                )
        expression = expression.learn(self.rows, self.context, as_labels=as_labels)
        few = _probe(expression, self.rows)
        try:
            sample = expression.evaluate(few, self.context, as_labels=as_labels)
        except DataError:
            # The whole column holds the value that best explains the fault.
            expression.evaluate(self.rows, self.context, as_labels=as_labels)
            raise
        if isinstance(sample, tuple | list) and any(isinstance(each, pd.Series) for each in sample):
            raise FormulaError(
                f"{expression.text} gives several columns where one is needed. Join terms with +, "
                "and put | before the noise and before its degrees of freedom."
            )
        _check_row_wise(expression, few, self.context, as_labels=as_labels)
        return expression, sample

    def _factor_arguments(self, tree: ast.expr) -> tuple[ast.expr, dict[str, Any]]:
        """The expression within any C(), and the values of its options."""
        if not isinstance(tree, ast.Call) or called_name(tree) != "C":
            return tree, {}
        given = [("contrasts", value) for value in tree.args[1:]]
        given += [(str(option.arg), option.value) for option in tree.keywords]
        if len(dict(given)) < len(given) or not set(dict(given)) <= {"contrasts", "levels"}:
            raise FormulaError(
                f"{label(tree)} has an argument that C() does not take. Write C(g), "
                "C(g, levels=['b', 'a']) or C(g, contr.treatment('b'))."
            )
        return tree.args[0], {name: self.option(value, label(tree)) for name, value in given}

    def _observed_levels(self, expression: Expression, rows: Subset, declared: bool) -> list[Any]:
        """The levels in use, in a categorical's own order or else sorted."""
        result = expression.evaluate(rows, self.context, as_labels=True)
        seen = factorize(result, expression.text, limited=True)[1]
        values = pd.Series(result, copy=False)
        if values.dtype.kind == "b" and expression.column is None:
            # A comparison has two levels, however many values its column takes.
            seen = [False, True] if self.distinct else seen
        elif len(expression.columns) == 1:
            self.level_sources.add(expression.columns[0])
            if (whole := self.combinations_of(expression.columns)) is not self.rows:
                elsewhere = expression.evaluate(whole, self.context, as_labels=True)
                seen = list(dict.fromkeys([*factorize(elsewhere, expression.text)[1], *seen]))
        if not seen:
            raise DataError(f"{expression.text} is NaN in every row. Change it or remove it.")
        if not declared:
            self._refuse_false_factor(expression, values, seen)
        if not is_categorical(values):
            return sorted_levels(seen)
        order = {plain_level(level): at for at, level in enumerate(values.cat.categories)}
        return sorted(seen, key=order.__getitem__) if set(seen) <= set(order) else seen

    def _note_twins(self, name: str, levels: list[Any]) -> None:
        if not any(isinstance(level, str) for level in levels) or not (twins := find_twins(levels)):
            return
        first, second = twins[0]
        padded = str(first) != str(second) and str(first).strip() == str(second).strip()
        cure = "trim them with .str.strip()" if padded else "recode one as the other"
        more = f" It has {len(twins)} such pairs." if twins[1:] else ""
        self.warn(
            "similar_levels",
            f"{name} has the levels {describe_twins(first, second)}.{more} If they are the same, "
            f"{cure}.",
        )

    @staticmethod
    def _refuse_false_factor(expression: Expression, values: pd.Series, seen: list[Any]) -> None:
        """Dates, and numbers that were read as text, are factors only within C()."""
        if is_categorical(values):
            return
        if is_time(values) or values.dtype.kind == "c":
            raise not_numeric_error(expression.text, values)
        if looks_numeric(seen):
            raise text_error(expression.text, seen, may_be_factor=True)


def _listed_levels(levels: Any, name: str) -> tuple[Any, ...]:
    if np.ndim(levels) != 1 or not 0 < len(set(levels)) == len(levels):
        raise FormulaError(f"In {name}, levels must be a list that names each level once.")
    return tuple(map(plain_level, levels))


def _probe(expression: Expression, rows: Subset) -> Subset:
    """A few rows: each column's extremes first, then others from all over the table."""
    picks = []
    for name in expression.columns:
        if is_numeric(column := rows.columns[name]):
            picks += [column.to_numpy().argmin(), column.to_numpy().argmax()]
    picks += np.linspace(0, len(rows) - 1, _PROBE_ROWS).astype(np.intp).tolist()
    read = replace(rows, columns={name: rows.columns[name] for name in expression.columns})
    return read.take(np.array(list(dict.fromkeys(picks)), dtype=np.intp))


def _check_row_wise(
    expression: Expression, rows: Subset, context: Mapping[str, Any], *, as_labels: bool
) -> None:
    """Compare the values of some rows together, reversed, in halves and alone."""
    together = np.asarray(expression.evaluate(rows, context, as_labels=as_labels))
    if together.shape[:1] != (len(rows),):
        raise not_row_wise(expression.text)
    order = np.arange(len(rows))
    alone = order[: 2 * len(expression.columns) + 2, None]
    for subset in (order[::-1], order[::2], order[len(rows) // 2 :], *alone):
        try:
            apart = expression.evaluate(rows.take(subset), context, as_labels=as_labels)
        except CfModelError as error:
            raise not_row_wise(expression.text) from error
        if not _same(np.asarray(apart), together[subset], together):
            raise not_row_wise(expression.text)


def _same(apart: Array, expected: Array, together: Array) -> bool:
    if apart.shape != expected.shape:
        return bool(pd.isna(apart).all() and pd.isna(expected).all())
    if not (is_numeric(apart) and is_numeric(expected)):
        return bool((apart.astype(str) == expected.astype(str)).all())
    finite = np.abs(together[np.isfinite(together)].astype(np.float64))
    with np.errstate(all="ignore"):
        rounding = 1e-12 * np.median(finite) if finite.size else 0.0
        return np.allclose(apart * 1.0, expected * 1.0, rtol=1e-9, atol=rounding, equal_nan=True)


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
    column, read = factor.expression.text, factor.expression.columns
    rows = learner.cells.rows(learner.cells.present(read), read)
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
