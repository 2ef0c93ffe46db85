"""The rows that a plot shows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior
from cfmodel._families.censored import Censored
from cfmodel._methods.fit import Fit
from cfmodel._tables import Table
from cfmodel.errors import OptionError

MOST_POINTS = 50_000
_MOST_NUMBERS = 10_000_000


class Covariate(NamedTuple):
    name: str
    values: Array
    is_noise: bool = False


@dataclass(frozen=True)
class Shown:
    table: Table
    frame: pd.DataFrame  # the table, or a sample of its rows
    origins: Array | None  # where those rows lie in the table; unknown for Dask
    positions: Array  # where the units lie in `frame`
    units: Units
    notes: list[str]

    def pick(self, column: pd.Series) -> Array:
        """The units' values, from a column with one for each row of `frame`."""
        return column.to_numpy(dtype=float, na_value=np.nan)[self.positions]

    def covariate(self, x: Any) -> Covariate:
        if x is not None and not isinstance(x, str):
            return self._given(x)
        design, choices = self.table.design, {}
        for term in design.terms:
            if term.kind == "smooth" or (term.kind == "numeric" and len(term.columns) == 1):
                inputs = term.columns[: -1 if term.by else None]
                for label, column in zip(term.labels, inputs, strict=False):
                    choices[label] = Covariate(label, self.units.x[:, column])
            elif term.kind == "numeric" and (source := self.source_of(term.name)):
                choices[source.name] = source
        choices.setdefault(design.noise, Covariate(design.noise, self.units.noise, True))
        for name, values in self._numeric_columns().items():
            choices.setdefault(name, Covariate(name, self.pick(values)))
        if x is None:
            return next(iter(choices.values()))
        for name, choice in choices.items():
            if squeeze(name) == squeeze(x):
                return choice
        raise OptionError(
            f"The formula has no numeric covariate or column {x!r}. Choose one of "
            f"{', '.join(map(repr, choices))}, or pass one number for each row, as in x=data[...]."
        )

    def source_of(self, term: str) -> Covariate | None:
        """The one numeric column that a term such as poly(x, 3) is made from."""
        names, columns = columns_of(self.table, term), self._numeric_columns()
        if len(names) == 1 and names[0] in columns:
            return Covariate(names[0], self.pick(columns[names[0]]))
        return None

    def _numeric_columns(self) -> dict[str, pd.Series]:
        return {str(name): c for name, c in self.frame.items() if c.dtype.kind in "iuf"}

    def _given(self, x: Any) -> Covariate:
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
        return Covariate("x" if name is None else str(name), values)


def shown_rows(fit: Fit, table: Table, *, exact: bool = True, undefined: bool = True) -> Shown:
    """The complete rows that say something and fit on a page.

    `exact` keeps the noiseless ones, and `undefined` those of them whose terms have no value.
    """
    notes = []
    width = sum(len(term.columns) for term in table.design.terms)
    share = min(MOST_POINTS, _MOST_NUMBERS // max(width, 1)) / table.n_complete
    frame, origins = table.thinned(share, fit.seed)
    units, positions = read_units(table, frame)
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
    return Shown(table, frame, origins, positions[keep], units.take(keep), notes)


def read_units(table: Table, frame: pd.DataFrame) -> tuple[Units, Array]:
    """The units among some of the table's own rows, and their positions in `frame`."""
    return table.read(frame)


def raw_estimates(family: Family, units: Units) -> Array:
    """NaN where the response is censored."""
    return np.where(np.isnan(units.y), np.nan, family.estimate(units))


def range_ends(family: Family, units: Units) -> tuple[Units, Units]:
    """The units at the least and at the greatest response that each may have had."""
    return family.ends(units) if isinstance(family, Censored) else (units, units)


def fitted_prior(fit: Fit, units: Units) -> Prior:
    prior = fit.rule.prior(fit.family, units)
    if prior is None:
        raise no_prior(fit)
    return prior


def no_prior(fit: Fit) -> OptionError:
    return OptionError(
        f"method={fit.method!r} has no prior. Fit the default method, or method='linear'."
    )


def is_skewed(values: Array) -> bool:
    """Whether values that are never negative would huddle at one end of a linear axis."""
    positive = values[values > 0]
    return bool(len(positive) and values.min() >= 0 and positive.max() > 10 * np.median(positive))


def not_shown(rows: Array, why: str) -> str:
    count = int(rows.sum())
    return f"Not shown: {count:,} {'row' if count == 1 else 'rows'} {why}"


def variables_of(table: Table, term: str) -> list[Any]:
    design = table.design
    places = [place for p in design.products if p.term == term for place in p.variables]
    return [design.variables[place] for place in dict.fromkeys(places)]


def columns_of(table: Table, term: str) -> list[str]:
    """The data columns that a term reads."""
    variables = variables_of(table, term)
    return list(dict.fromkeys(str(c) for v in variables for c in v.expression.columns))


def squeeze(name: str) -> str:
    """A name without the spaces and backticks that a formula allows."""
    return name.replace(" ", "").replace("`", "")
