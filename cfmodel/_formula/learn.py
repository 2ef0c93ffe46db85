"""Learn each variable from the training rows: its kind, its levels and its transforms' state."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.findings import Findings
from cfmodel._formula.backend import code_factor
from cfmodel._formula.columns import (
    Cells,
    Rows,
    is_categorical,
    is_numeric,
    is_time,
    not_numeric_error,
    standardise,
)
from cfmodel._formula.expression import Expression, evaluate_option, explained
from cfmodel._formula.functions import as_number
from cfmodel._formula.limits import MAX_COLUMNS, check_levels, check_width
from cfmodel._formula.rowwise import check_row_wise, probe
from cfmodel._formula.syntax import called_name, column_of, columns_in, label
from cfmodel._formula.text import describe_twins, find_twins, looks_numeric, text_error
from cfmodel._formula.variables import Factor, Numeric, factorize, plain_level, sorted_levels
from cfmodel.errors import DataError, FormulaError


class Learnt(NamedTuple):
    """A variable, and what building a design needs to know about it."""

    variable: Numeric | Factor
    full: list[str]  # column labels
    reduced: list[str]  # column labels when another term spans the reference level
    level_source: str | None = None  # the column whose distinct values decide the levels
    ordered: bool = False
    place: int = -1  # in `Design.variables`


@dataclass(frozen=True)
class Learner:
    cells: Cells
    rows: Rows  # the complete ones
    context: Mapping[str, Any]
    levels: Mapping[str, Sequence[Any]]  # values in the whole table, where `rows` are a sample
    combinations: Mapping[frozenset[str], pd.DataFrame]  # likewise, of several columns at once
    warn: Findings = field(default_factory=Findings)  # what is allowed but probably not meant

    def single_number(self, tree: ast.expr, *, smooth: str | None = None) -> Numeric:
        """A response, a noise part, or an input of the term `smooth`."""
        expression, sample = self._expression(tree, as_labels=False)
        if smooth is not None and np.ndim(sample) == 1 and not is_numeric(sample):
            values = pd.Series(expression.evaluate(self.rows, self.context))
            self._refuse_false_factor(expression, values, factorize(values, expression.text)[1])
            raise FormulaError(
                f"{smooth} needs numbers, but {expression.text} is a factor. "
                f"Write it as a term of its own, + {expression.text}, or pool its levels with "
                f"s({expression.text}, bs='re')."
            )
        if np.ndim(sample) > 1 and np.shape(sample)[1:] != (1,):
            raise FormulaError(f"{expression.text} gives several columns where one is needed.")
        self._require_numbers(expression, sample)
        return Numeric(expression)

    def covariate(self, tree: ast.expr) -> Learnt:
        name = label(tree)
        if isinstance(tree, ast.Call) and called_name(tree) == "C":
            options = self._factor_options(tree)
            expression, _ = self._expression(tree.args[0], as_labels=True, covariate=True)
            return self._factor(name, expression, declared=True, **options)
        expression, sample = self._expression(tree, as_labels=False, covariate=True)
        if not is_numeric(sample):
            return self._factor(name, expression, declared=False)
        if np.ndim(sample) == 1:
            return Learnt(Numeric(expression), [name], [name])
        labels = [f"{name}[{number + 1}]" for number in range(np.shape(sample)[1])]
        return Learnt(Numeric(expression, len(labels)), labels, labels)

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

    def group(self, tree: ast.expr, rows: Rows) -> Factor:
        """A factor of a grouping term, with any levels that C() lists and all that `rows` have."""
        name, listed = label(tree), None
        if isinstance(tree, ast.Call) and called_name(tree) == "C":
            listed = self._factor_options(tree).get("levels")
            tree = tree.args[0]
        expression, _ = self._expression(tree, as_labels=True, covariate=True)
        levels = replace(self, rows=rows)._observed_levels(expression, declared=True)[0]
        if listed is None:
            self._note_twins(expression.text, levels)
        else:
            levels = list(dict.fromkeys([*_listed_levels(listed, name), *levels]))
        check_levels(len(levels), name)
        return Factor(expression, tuple(levels), 0, pooled=True)

    def slope(self, tree: ast.expr, term: str) -> Numeric:
        variable = self.covariate(tree).variable
        if isinstance(variable, Factor) or variable.width > 1:
            raise FormulaError(
                f"In {term}, {label(tree)} must give one number for each row, to have a slope. For "
                "an effect for each pair of levels, write s(g, h, bs='re')."
            )
        return variable

    def combinations_of(self, trees: Sequence[ast.expr]) -> Rows:
        """Rows that hold each combination of values that these expressions take in the table."""
        names = frozenset(name for tree in trees for name in columns_in(tree))
        if names not in self.combinations:
            return self.rows
        cells = Cells(self.combinations[names], names)
        return cells.rows(cells.present())

    def all_rows(self, names: Sequence[str]) -> Rows:
        """The rows that have these columns, complete or not."""
        return self.cells.rows(self.cells.present(names), names)

    def option(self, tree: ast.expr, term: str) -> Any:
        if columns_in(tree):
            raise FormulaError(
                f"In {term}, {label(tree)} must be a constant, but it reads a column."
            )
        return evaluate_option(tree, self.context)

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
        if column_of(tree) is not None:
            return expression, self.rows.columns[expression.columns[0]]
        for name in expression.context_names:
            value = self.context[name]
            per_row = isinstance(value, np.ndarray | pd.Series) and value.ndim > 0
            if per_row and len(value) == len(self.rows.index):
                raise FormulaError(
                    f"{name} in the context has one value for each row. Add it to the data as a "
                    "column, so that it stays with its rows."
                )
        expression = expression.learn(self.rows, self.context, as_labels=as_labels)
        few = probe(expression, self.rows)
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
        check_row_wise(expression, few, self.context, as_labels=as_labels)
        return expression, sample

    def _require_numbers(self, expression: Expression, sample: Any) -> None:
        if not is_numeric(sample):
            as_number(expression.evaluate(self.rows, self.context), expression.text)

    def _factor_options(self, call: ast.Call) -> dict[str, Any]:
        given = [("contrasts", value) for value in call.args[1:]]
        given += [(str(option.arg), option.value) for option in call.keywords]
        if len(dict(given)) < len(given) or not set(dict(given)) <= {"contrasts", "levels"}:
            raise FormulaError(
                f"{label(call)} has an argument that C() does not take. Write C(g), "
                "C(g, levels=['b', 'a']) or C(g, contr.treatment('b'))."
            )
        return {name: self.option(value, label(call)) for name, value in given}

    def _factor(
        self,
        name: str,
        expression: Expression,
        *,
        declared: bool,
        contrasts: Any = None,
        levels: Any = None,
    ) -> Learnt:
        source = None
        if levels is None:
            levels, source = self._observed_levels(expression, declared)
            self._note_twins(expression.text, levels)
        levels = _listed_levels(levels, name)
        if len(levels) > MAX_COLUMNS:
            check_width(len(levels) - 1, f"{name}, which has {len(levels):,} levels")
        with explained(name):
            coding, suffixes = code_factor(contrasts, levels)
        return Learnt(
            Factor(expression, levels, coding),
            [f"{name}[{level}]" for level in levels],
            [name + suffix for suffix in suffixes],
            source,
            getattr(self.rows.columns[expression.columns[0]].dtype, "ordered", False),
        )

    def _observed_levels(
        self, expression: Expression, declared: bool
    ) -> tuple[list[Any], str | None]:
        """The levels in use, in a categorical's own order or else sorted; and their source."""
        result = expression.evaluate(self.rows, self.context, as_labels=True)
        seen = factorize(result, expression.text, limited=True)[1]
        values = pd.Series(result, copy=False)
        source = expression.columns[0] if len(expression.columns) == 1 else None
        if values.dtype.kind == "b" and column_of(expression.tree()) is None:
            # A comparison has two levels, however many values its column takes.
            seen, source = [False, True] if self.levels else seen, None
        if source is not None and source in self.levels:
            seen = list(dict.fromkeys([*self._levels_elsewhere(expression, source), *seen]))
        if not seen:
            raise DataError(f"{expression.text} is NaN in every row. Change it or remove it.")
        if not declared:
            self._refuse_false_factor(expression, values, seen)
        if not is_categorical(values):
            return sorted_levels(seen), source
        order = {plain_level(level): at for at, level in enumerate(values.cat.categories)}
        return sorted(seen, key=order.__getitem__) if set(seen) <= set(order) else seen, source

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

    def _levels_elsewhere(self, expression: Expression, source: str) -> list[Any]:
        column = pd.Series(list(self.levels[source]), name=source, dtype=object).dropna()
        rows = Rows({source: standardise(column)}, np.arange(len(column)), column.index)
        values = expression.evaluate(rows, self.context, as_labels=True)
        return factorize(values, expression.text)[1]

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
