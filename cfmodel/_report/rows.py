"""The rows that a plot shows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior
from cfmodel._families.censored import Censored
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._report.figure import Figure, Layer
from cfmodel._tables import Table
from cfmodel.errors import OptionError

MOST_POINTS = 50_000
_MOST_NUMBERS = 10_000_000


class PlottedCovariate(NamedTuple):
    name: str
    values: Array
    is_noise: bool = False


@dataclass(frozen=True)
class Shown:
    """The units that a plot shows, with notes on those that it leaves out."""

    fit: Fit
    table: Table
    frame: pd.DataFrame  # the table, or a sample of its rows
    origins: Array | None  # where those rows lie in the table; unknown for Dask
    positions: Array  # where the units lie in `frame`
    units: Units
    notes: list[str]

    @property
    def rows(self) -> Array | None:
        """Where the units lie in the table."""
        return None if self.origins is None else self.origins[self.positions]

    @property
    def raw(self) -> Array:
        return raw_estimates(self.fit.family, self.units)

    @property
    def regularised(self) -> Units:
        """The units as the prior takes them."""
        return self.fit.screen.regularised(self.fit.family, self.fit.prepared(self.units))

    def noting(self, note: str) -> Shown:
        return replace(self, notes=[*self.notes, note])

    def without(self, rows: Array, why: str) -> Shown:
        if not rows.any():
            return self
        positions, units = self.positions[~rows], self.units.take(~rows)
        return replace(self, positions=positions, units=units).noting(not_shown(rows, why))

    def along(self, x: Any) -> tuple[Shown, PlottedCovariate]:
        """The units that have a finite value of a covariate, and those values."""
        covariate = self.covariate(x)
        known = np.isfinite(covariate.values)
        shown = self.without(~known, f"with no finite {covariate.name}")
        return shown, covariate._replace(values=covariate.values[known])

    def figure(self, layers: list[Layer], xlabel: str, ylabel: str, **settings: Any) -> Figure:
        """With a point for each unit."""
        return Figure(layers, xlabel, ylabel, notes=self.notes, positions=self.rows, **settings)

    def pick(self, column: pd.Series) -> Array:
        """The units' values, from a column with one for each row of `frame`."""
        return column.to_numpy(dtype=float, na_value=np.nan)[self.positions]

    def covariate(self, x: Any) -> PlottedCovariate:
        if x is not None and not isinstance(x, str):
            return self._given(x)
        design, choices = self.table.design, {}
        for term in design.terms:
            if term.kind == "smooth" or (term.kind == "numeric" and len(term.columns) == 1):
                inputs = term.columns[: -1 if term.by else None]
                for label, column in zip(term.labels, inputs, strict=False):
                    choices[label] = PlottedCovariate(label, self.units.x[:, column])
            elif term.kind == "numeric" and (source := self.source_of(term.name)):
                choices[source.name] = source
        choices.setdefault(design.noise, PlottedCovariate(design.noise, self.units.noise, True))
        for name, values in self._numeric_columns().items():
            choices.setdefault(name, PlottedCovariate(name, self.pick(values)))
        if x is None:
            return next(iter(choices.values()))
        for name, choice in choices.items():
            if squeeze(name) == squeeze(x):
                return choice
        raise OptionError(
            f"The formula has no numeric covariate or column {x!r}. Choose one of "
            f"{', '.join(map(repr, choices))}, or pass one number for each row, as in x=data[...]."
        )

    def source_of(self, term: str) -> PlottedCovariate | None:
        """The one numeric column that a term such as poly(x, 3) is made from."""
        names, columns = columns_of(self.table, term), self._numeric_columns()
        if len(names) == 1 and names[0] in columns:
            return PlottedCovariate(names[0], self.pick(columns[names[0]]))
        return None

    def _numeric_columns(self) -> dict[str, pd.Series]:
        return {str(name): c for name, c in self.frame.items() if c.dtype.kind in "iuf"}

    def _given(self, x: Any) -> PlottedCovariate:
        if self.origins is None:
            raise OptionError("For a Dask table, x must name a covariate of the formula.")
        if np.shape(x) != (self.table.n_rows,):
            raise OptionError(
                f"x must be a name, or {self.table.n_rows} numbers: one for each row."
            )
        if isinstance(x, pd.Series) and not x.index.equals(self.table.index):
            raise OptionError("The index of x is not the data's. Reindex it to match.")
        try:
            values = self.pick(pd.Series(x).iloc[self.origins])
        except (TypeError, ValueError):
            raise OptionError("x must hold numbers. Convert it, or name a covariate.") from None
        name = getattr(x, "name", None)
        return PlottedCovariate("x" if name is None else str(name), values)


def shown_rows(fit: Fit, table: Table, *, exact: bool = True, undefined: bool = True) -> Shown:
    """The complete rows that say something and fit on a page.

    `exact` keeps the noiseless ones, and `undefined` those of them whose terms have no value.
    """
    notes = []
    width = sum(len(term.columns) for term in table.design.terms)
    share = min(MOST_POINTS, _MOST_NUMBERS // max(width, 1)) / table.n_complete
    frame, origins = table.thinned(share, fit.seed)
    units, positions = table.read(frame)
    if share < 1:
        notes.append(f"A random sample of {len(units):,} of {table.n_complete:,} rows")
    routes = fit.screen.routes(fit.family, fit.prepared(units))
    hidden = {"with no information": routes.vague, "far beyond the others": routes.outlying}
    if not exact:
        hidden["known exactly"] = routes.exact
    elif not undefined:
        hidden["with an undefined term"] = np.isnan(units.x.sum(axis=1))
    notes += [not_shown(rows, why) for why, rows in hidden.items() if rows.any()]
    keep = ~np.any(list(hidden.values()), axis=0)
    return Shown(fit, table, frame, origins, positions[keep], units.take(keep), notes)


def raw_estimates(family: Family, units: Units) -> Array:
    """NaN where the response is censored."""
    return np.where(np.isnan(units.y), np.nan, family.estimate(units))


def shrunken_estimates(fit: Fit, units: Units) -> Array:
    return in_chunks(lambda chunk: fit.distribution(chunk).mean[None])(units)[:, 0]


def range_ends(family: Family, units: Units) -> tuple[Units, Units]:
    """The units at the least and at the greatest response that each may have had."""
    return family.ends(units) if isinstance(family, Censored) else (units, units)


def fitted_prior(fit: Fit, units: Units) -> Prior:
    """Each of its parts has a column for each unit."""
    if (prior := fit.rule.prior(fit.family, units)) is None:
        raise no_prior(fit)
    return Prior(*np.broadcast_arrays(*prior, units.y)[:-1])


def no_prior(fit: Fit) -> OptionError:
    return OptionError(
        f"method={fit.method!r} has no prior. Fit the default method, or method='linear'."
    )


def not_shown(rows: Array, why: str) -> str:
    count = int(rows.sum())
    return f"Not shown: {count:,} {'row' if count == 1 else 'rows'} {why}"


def row_names(labels: Any, table: Table, keys: pd.Index, positions: Array | None) -> list[str]:
    """The names of some rows, which have these keys in the index and these positions."""
    if labels is None:
        found = [None] * len(keys)
    elif positions is not None and _one_for_each_row(labels, table):
        found = pd.Series(labels).iloc[positions].tolist()
    elif isinstance(labels, Mapping) or (isinstance(labels, pd.Series) and labels.index.is_unique):
        # Series.get alone would fall back on an integer's position.
        found = [labels.get(key) if key in labels else None for key in keys]
        if all(name is None for name in found):
            raise OptionError("labels names none of the top units. Key it by the data's index.")
    else:
        by_row = "" if table.lazy else f'{table.n_rows} names, as in labels=data["name"], or '
        raise OptionError(
            f"labels must be {by_row}a pandas Series or a mapping, keyed uniquely by the index."
        )
    names = (key if pd.isna(name) is True else name for name, key in zip(found, keys, strict=True))
    return [", ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in names]


def _one_for_each_row(labels: Any, table: Table) -> bool:
    if isinstance(labels, pd.Series):
        return labels.index.equals(table.index)
    listed = pd.api.types.is_list_like(labels, allow_sets=False) and hasattr(labels, "__len__")
    flat = getattr(labels, "ndim", 1) == 1 and not isinstance(labels, Mapping)
    return listed and flat and len(labels) == table.n_rows


def named_rows(table: Table, genes: Any, labels: Any) -> dict[int, str]:
    """The names of the rows that `genes` picks out, by their positions."""
    if genes is None:
        return {}
    index = table.index
    names = pd.Index(row_names(labels, table, index, np.arange(len(index))))
    wanted = list(genes) if pd.api.types.is_list_like(genes) else [genes]
    if unknown := [gene for gene in wanted if gene not in index and gene not in names]:
        raise OptionError(
            f"No row is named {', '.join(map(repr, unknown[:5]))}. Give genes as the data's index "
            "has them, or pass their names as labels=."
        )
    rows = np.flatnonzero(index.isin(wanted) | names.isin(wanted)).tolist()
    return {row: names[row] for row in rows}


def columns_of(table: Table, term: str) -> list[str]:
    """The data columns that a term reads."""
    variables = table.design.variables_of(term)
    return list(dict.fromkeys(str(c) for v in variables for c in v.expression.columns))


def squeeze(name: str) -> str:
    """A name without the spaces and backticks that a formula allows."""
    return name.replace(" ", "").replace("`", "")
