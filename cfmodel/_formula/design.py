"""A formula bound to its training data, ready to turn any rows into arrays."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.across import Across
from cfmodel._base.links import LINKS
from cfmodel._base.units import RANGE_ENDS, Array, Term, Units
from cfmodel._formula.columns import Cells, Subset
from cfmodel._formula.expression import Expression
from cfmodel._formula.syntax import spell
from cfmodel._formula.variables import Factor, GroupCodes, Numeric, Product
from cfmodel.errors import DataError, FormulaError

ALL_OR_NONE = (
    "New data need every column of the formula. For the prior alone, give only the "
    "covariates, or call get_prior."
)


@dataclass(frozen=True)
class Design:
    """All that is needed to evaluate a formula on new rows, as plain data."""

    formula: str
    response: str
    noise: str
    terms: tuple[Term, ...]
    columns: tuple[Any, ...]  # the data columns that are read
    factor_columns: tuple[Any, ...]  # those whose distinct values decide a factor's levels
    response_variable: Numeric
    noise_variable: Numeric
    variables: tuple[Numeric | Factor, ...]
    products: tuple[Product | GroupCodes, ...]
    context: dict[str, Any] = field(default_factory=dict)  # only the names that appear
    df_variable: Numeric | None = None
    noise_name: str = ""  # what the noise part means; the first saved format does not say
    # For each name in `Units.extra`, the column that fills it, or the columns of a matrix.
    extra_columns: dict[str, str | tuple[str, ...]] = field(default_factory=dict)
    across: Across | None = None  # for a long table, of units in several conditions
    keeps_singles: bool = False  # formats 1 and 2 dropped groups of one
    # Parts of `Units.extra` that set a row's prior. Like covariates, every row needs them.
    row_values: dict[str, Numeric] = field(default_factory=dict)
    null_link: str | None = None  # if one of those is a null, the link that makes it an offset
    fills: dict[str, float] = field(default_factory=dict)  # for gaps in the columns of a pool()

    @property
    def df(self) -> str | None:
        """The text of the third part, if there is one."""
        return self.df_variable.expression.text if self.df_variable else None

    @property
    def null_column(self) -> str | None:
        return self.row_values["null"].expression.columns[0] if self.null_link else None

    @property
    def width(self) -> int:
        return sum(len(term.columns) for term in self.terms)

    @property
    def carried(self) -> list[str]:
        """The columns that fill `Units.extra`. A gap in one is NaN there, and drops no row."""
        return columns_named(self.extra_columns)

    @property
    def all_columns(self) -> list[Any]:
        read = set(map(str, self.columns))
        return [*self.columns, *(name for name in self.carried if name not in read)]

    @property
    def no_units(self) -> Units:
        values = {name: np.zeros(0) for name in self.row_values}
        return self._unsampled(np.empty((0, self.width))).with_extra(**self._with_offset(values))

    def text_of(self, part: str) -> str:
        """How a message names the response, the noise, or a part of `Units.extra`."""
        texts = {"response": self.response, "noise": self.noise, "df": self.df}
        texts |= {name: each.expression.text for name, each in self.row_values.items()}
        source = texts.get(part) or self.extra_columns[part]
        return source if isinstance(source, str) else f"{source[0]} to {source[-1]}"

    @property
    def vague_noise(self) -> float:
        """The noise of a row that says nothing. Every noise but a variance counts information."""
        return np.inf if self.noise_name.endswith("variance") else 0.0

    @property
    def covariate_columns(self) -> list[str]:
        labels = (self.across.unit, self.across.condition) if self.across else ()
        return list(dict.fromkeys([*_columns_of(*self._for_prior), *labels]))

    @property
    def level_columns(self) -> list[frozenset[str]]:
        """The sets of columns whose distinct rows decide a factor's or a grouping term's levels."""
        terms = (each.variables for each in self.products if isinstance(each, GroupCodes))
        variables = ([self.variables[place] for place in places] for places in terms)
        sets = (_columns_of(*(v for v in each if isinstance(v, Factor))) for each in variables)
        crossed = (frozenset(names) for names in sets if names[1:])
        return list(dict.fromkeys([*(frozenset([str(n)]) for n in self.factor_columns), *crossed]))

    @property
    def response_in_noise(self) -> str | None:
        """The response's column, if it is a bare one that the noise part reads too."""
        name = self.response_variable.expression.column
        return name if name in self.noise_variable.expression.columns else None

    @property
    def response_only(self) -> list[str]:
        """The columns that the response reads, and no other part."""
        others = _columns_of(*self._for_prior, self.noise_variable, self.df_variable)
        return [name for name in _columns_of(self.response_variable) if name not in others]

    def variables_of(self, term: str) -> list[Numeric | Factor]:
        places = [place for each in self.products if each.term == term for place in each.variables]
        return [self.variables[place] for place in dict.fromkeys(places)]

    def evaluate(
        self,
        frame: pd.DataFrame,
        *,
        missing: str = "drop",
        censored: bool = False,
        unsampled: bool = False,
    ) -> tuple[Units, Array]:
        """The complete rows of `frame` as new arrays, and their positions in it.

        A row that lacks its response is kept, with y = NaN, if it is `censored`, or if
        `unsampled` units are allowed and its noise says that it is one. An exact row needs no
        covariates: if one of its terms is undefined, as log(0) is, all its x are NaN. A group of
        one has an infinite variance, and NaN for its df.
        """
        cells, extra = Cells(frame, self.columns, self.fills), self._extra(frame)
        single = self._groups_of_one(cells)
        kept = observed = cells.present() | single
        if cells.gaps and censored:
            # A blank without a range is missing, and not suppressed.
            ends = [extra[name] for name in RANGE_ENDS if name in extra]
            kept = kept | (self._lacks_only_response(cells) & ~np.isnan(ends).any(axis=0))
        if cells.gaps and unsampled:
            blank = cells.present(_columns_of(*self._for_prior, self.noise_variable))
            blank &= ~cells.present(self.response_only)
            kept = kept | (self._noise(blank, cells) == self.vague_noise)
        cells.allow_dropping(kept, missing)

        y = self.response_variable.where(observed, cells, self.context)
        _require(np.isfinite(y) | ~observed, f"The response {self.response}", cells)
        if self.df_variable:
            df = self._defined("df", self.df_variable, observed & ~single, cells)
            extra = {"df": np.where(single, np.nan, df), **extra}
        noise = self._defined("noise", self.noise_variable, kept & ~single, cells)
        y, noise, extra = y[kept], noise[kept], {name: own[kept] for name, own in extra.items()}
        exact = self._is_exact(noise) & (extra.get("df", np.inf) == np.inf)
        extra |= self._row_values(kept, cells)
        rows = cells.rows(kept, _columns_of(*self.variables))
        return Units(y, noise, self._matrix(rows, exact), extra), rows.positions

    def evaluate_covariates(
        self, frame: pd.DataFrame, *, missing: str = "drop", lenient: bool = False
    ) -> tuple[Units, Array]:
        """Like `evaluate`, for unsampled units: y is NaN, and the noise is `vague_noise`.

        If `lenient`, rows with an undefined term or an unknown level are dropped too.
        """
        cells = Cells(frame, self.covariate_columns, self.fills)
        cells.allow_dropping(kept := cells.present(), missing)
        rows = cells.rows(kept)
        x, positions = self._matrix(rows, np.full(len(rows), lenient)), rows.positions
        given = self._row_values(kept, cells, lenient)
        units = self._unsampled(x).with_extra(**given)
        values = np.column_stack([x[:, :1], *given.values()])
        if (undefined := ~np.isfinite(values).all(axis=1)).any():
            return units.take(~undefined), positions[~undefined]
        return units, positions

    def noise_of(self, frame: pd.DataFrame) -> Array:
        """NaN where a column that it reads is missing."""
        cells = Cells(frame, _columns_of(self.noise_variable))
        return self._noise(cells.present(), cells)

    def require_unsampled(self, frame: pd.DataFrame) -> None:
        """Refuse rows whose noise says that they have a response, as `frame` has no such column."""
        cells = Cells(frame, _columns_of(self.noise_variable))
        present = cells.present()
        if (sampled := present & (self._noise(present, cells) != self.vague_noise)).any():
            absent = next(name for name in self.columns if name not in frame.columns)
            raise FormulaError(
                f"The data have no column {spell(str(absent))}, but {self.noise} implies a "
                f"response in {cells.describe(sampled)}. {ALL_OR_NONE}"
            )

    def count_missing_responses(self, frame: pd.DataFrame) -> int:
        """How many rows lack their response and nothing else."""
        if not Cells(frame, self.response_only).gaps:
            return 0
        return int(self._lacks_only_response(Cells(frame, self.columns, self.fills)).sum())

    def unsafe_expressions(self) -> list[str]:
        """The expressions that could run arbitrary code. None is executed to find out."""
        unsafe = (e.text for e in self._expressions() if not e.is_safe(self.context))
        return list(dict.fromkeys(unsafe))

    def context_names(self) -> set[str]:
        """The names that the formula takes from its context."""
        return {name for expression in self._expressions() for name in expression.context_names}

    @property
    def _for_prior(self) -> tuple[Numeric | Factor, ...]:
        return (*self.variables, *self.row_values.values())

    def _groups_of_one(self, cells: Cells) -> Array:
        if self.df_variable is None or not self.keeps_singles:
            return np.zeros(len(cells.index), dtype=bool)
        needed = _columns_of(self.response_variable, *self._for_prior)
        return groups_of_one(cells, needed, self.noise_variable, self.df_variable, self.context)

    def _lacks_only_response(self, cells: Cells) -> Array:
        return cells.present(cells.gaps.keys() - self.response_only) & ~cells.present()

    def _row_values(self, kept: Array, cells: Cells, lenient: bool = False) -> dict[str, Array]:
        values = {name: v.where(kept, cells, self.context) for name, v in self.row_values.items()}
        for name, own in values.items():
            _require(np.isfinite(own) | ~kept | lenient, f"The {name} {self.text_of(name)}", cells)
        if self.null_link and not lenient:
            link, null = LINKS[self.null_link], values["null"]
            if (outside := (null <= link.lowest) | (null >= link.highest)).any():
                raise DataError(
                    f"The null {self.text_of('null')} is not {link.range} in "
                    f"{cells.describe(outside)}. Give each row's null on the scale of the results, "
                    "or set it to np.nan to have the row dropped."
                )
        return self._with_offset({name: own[kept] for name, own in values.items()})

    def _with_offset(self, values: dict[str, Array]) -> dict[str, Array]:
        if not self.null_link:
            return values
        with np.errstate(all="ignore"):  # a row that is read leniently may have any null
            return values | {"offset": LINKS[self.null_link].forward(values["null"])}

    def _unsampled(self, x: Array) -> Units:
        extra = {} if self.df_variable is None else {"df": np.full(len(x), np.inf)}
        for name, source in self.extra_columns.items():
            extra[name] = np.full((len(x), *np.shape(source)), np.nan)
        return Units(np.full(len(x), np.nan), np.full(len(x), self.vague_noise), x, extra)

    def _extra(self, frame: pd.DataFrame) -> dict[str, Array]:
        read = Cells(frame, self.carried).numbers
        return {
            name: read(source) if isinstance(source, str) else np.column_stack([*map(read, source)])
            for name, source in self.extra_columns.items()
        }

    def _expressions(self) -> list[Expression]:
        variables = self.response_variable, *self._for_prior, self.noise_variable, self.df_variable
        return [variable.expression for variable in variables if variable]

    def _noise(self, marked: Array, cells: Cells) -> Array:
        return self.noise_variable.where(marked, cells, self.context)

    def _defined(self, part: str, variable: Numeric, marked: Array, cells: Cells) -> Array:
        """The noise or its df, which is infinite in the rows that are not `marked`."""
        values = variable.where(marked, cells, self.context)
        values[~marked] = np.inf
        if (undefined := np.isnan(values)).any():
            raise DataError(
                f"The {part} part {variable.expression.text} is NaN in "
                f"{cells.describe(undefined)}. Change the expression, or remove those rows."
            )
        return values

    def _is_exact(self, noise: Array) -> Array:
        if not self.noise_name:
            return np.zeros(len(noise), dtype=bool)
        return noise == (0 if self.vague_noise else np.inf)

    def _matrix(self, rows: Subset, excused: Array) -> Array:
        """An `excused` row with an undefined term is all NaN; any other is an error."""
        x = np.zeros((len(rows), self.width))
        if not len(rows):
            return x
        values = [
            variable.codes(rows, self.context, excused)
            if isinstance(variable, Factor)
            else variable.evaluate(rows, self.context)
            for variable in self.variables
        ]
        undefined = np.zeros(len(rows), dtype=bool)
        with np.errstate(all="ignore"):
            for product in self.products:
                defined = product.fill(x, self.variables, values)
                _require(defined | excused, f"The term {product.term}", rows)
                undefined |= ~defined
        x[np.flatnonzero(undefined)] = np.nan
        return x


def groups_of_one(
    cells: Cells, needed: Iterable[str], noise: Numeric, df: Numeric, context: Mapping[str, Any]
) -> Array:
    """The rows with the `needed` columns, no degrees of freedom, and a variance of NaN or 0."""
    found = df.where(cells.present([*needed, *df.expression.columns]), cells, context) == 0
    variance = noise.where(found & cells.present(noise.expression.columns), cells, context)
    return found & (np.isnan(variance) | (variance == 0))


def columns_named(extra_columns: Mapping[str, str | tuple[str, ...]]) -> list[str]:
    groups = ([each] if isinstance(each, str) else each for each in extra_columns.values())
    return list(dict.fromkeys(name for group in groups for name in group))


def _columns_of(*variables: Numeric | Factor | None) -> list[str]:
    names = (name for variable in variables if variable for name in variable.expression.columns)
    return list(dict.fromkeys(names))


def _require(finite: Array, subject: str, rows: Subset | Cells) -> None:
    if not finite.all():
        raise DataError(
            f"{subject} is NaN or infinite in {rows.describe(~finite)}. Remove those rows, set "
            "their values to np.nan to have them dropped, or change the expression, as in "
            "log(x + 1)."
        )
