"""One term's partial effect on the prior."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from cfmodel._base.options import choice, number
from cfmodel._base.units import Array, Term
from cfmodel._formula.variables import Factor
from cfmodel._report.plots import canvas
from cfmodel._report.plots.rows import (
    Covariate,
    Shown,
    columns_of,
    shown_rows,
    squeeze,
    variables_of,
)
from cfmodel._tables import Table
from cfmodel.errors import OptionError

if TYPE_CHECKING:
    from cfmodel._results.results import CfResults

# From values of a term's columns, (n, columns), to its effects and the band's half-widths.
Effect = Callable[[Array], tuple[Array, Array]]

_MOST_NAMED_LEVELS = 40
_TOO_FAR = 0.08  # from any unit, as a share of the plot's side


def partial(results: CfResults, name: str, part: str, alpha: float, ax: Any) -> Any:
    choice("part", part, ("location", "spread"))
    z = -special.ndtri(number("alpha", alpha, 0, 1) / 2)
    table, family = results._rows(None), results._fit.family
    term = _find_term(table, name)
    effect = _effect(results, table, term, part, z)
    quantity = "prior's centre" if part == "location" else "prior's spread, log τ²"
    if family.positive and part == "location":
        quantity += f", log {family.parameter}"
    title, variables = f"Effect on the {quantity}", variables_of(table, term.name)
    if len(variables) == 1 and isinstance(variables[0], Factor):
        return _levels(canvas.open_axes(ax), term, variables[0], effect, title)
    shown = shown_rows(results)
    x = shown.units.x[:, list(term.columns)]
    if len(term.columns) == 1:
        covariate, at = Covariate(term.labels[0], x[:, 0]), np.linspace(x.min(), x.max(), 200)
        return _curve(canvas.open_axes(ax), covariate, at, effect(at[:, None]), title)
    if term.kind == "smooth" and len(term.columns) == 2 and np.ptp(x, axis=0).all():
        return _surface(canvas.open_axes(ax), shown, term, effect, title)
    if term.kind == "numeric" and (source := shown.source_of(term.name)):
        at, first = np.unique(source.values, return_index=True)
        return _curve(canvas.open_axes(ax), source, at, effect(x[first]), title)
    raise OptionError(
        f"{term.name} cannot be drawn: plot_partial takes a factor, a numeric term of one "
        "covariate, or a smooth of one or two that vary. See params for its coefficients."
    )


def _find_term(table: Table, name: str) -> Term:
    terms = table.design.terms
    wanted = squeeze(name) if isinstance(name, str) else None
    named = [term for term in terms if squeeze(term.name) == wanted]
    reading = [t for t in terms if wanted in map(squeeze, (*t.labels, *columns_of(table, t.name)))]
    if len(found := named or reading) == 1:
        return found[0]
    if not terms:
        raise OptionError("The formula has no covariates, so there is no term to plot.")
    names = ", ".join(repr(term.name) for term in terms)
    raise OptionError(f"term must be one of the formula's terms ({names}), not {name!r}.")


def _effect(results: CfResults, table: Table, term: Term, part: str, z: float) -> Effect:
    terms = table.design.terms
    parts = results._fit.rule.predictors(terms.index(term))
    if parts is None:
        raise OptionError(
            f"method={results.method!r} has no one prior for a term to act on. Fit the default "
            "method or method='linear', or use plot_score."
        )
    if not parts:
        raise OptionError(f"{term.name} was left out of the fit. Plot another term.")
    if part not in parts:
        others = " or ".join(f'part="{name}"' for name in parts)
        raise OptionError(f"{term.name} does not act on the {part} in this fit. Plot {others}.")
    predictor = parts[part]

    def effect(values: Array) -> tuple[Array, Array]:
        x = np.zeros((len(values), sum(len(each.columns) for each in terms)))
        x[:, list(term.columns)] = values
        matrix = predictor.matrix(x)
        variance = (matrix * (predictor.cov @ matrix)).sum(axis=0)
        return predictor.coefficients @ matrix, z * np.sqrt(np.maximum(variance, 0))

    return effect


def _curve(ax: Any, covariate: Covariate, at: Array, band: tuple[Array, Array], title: str) -> Any:
    middle, margin = band
    ax.fill_between(at, middle - margin, middle + margin, color=canvas.BLUE, alpha=0.2, linewidth=0)
    ax.plot(at, middle, color=canvas.BLUE, linewidth=2)
    ax.axhline(0, **canvas.GUIDE)
    # Evenly spaced ranks keep the rug's density readable, however many units there are.
    values = np.sort(covariate.values)
    rug = values[np.unique(np.linspace(0, len(values) - 1, 300).astype(int))]
    ax.vlines(rug, 0, 0.025, transform=ax.get_xaxis_transform(), color=canvas.GREY, linewidth=0.4)
    return canvas.finish(ax, covariate.name, title)


def _levels(ax: Any, term: Term, factor: Factor, effect: Effect, title: str) -> Any:
    count = len(factor.levels)
    coded = np.eye(count)
    if len(term.columns) < count:
        contrasts = np.ndim(factor.coding)
        coded = np.asarray(factor.coding) if contrasts else np.delete(coded, factor.coding, axis=1)
    (middle, margin), places = effect(coded), np.arange(count)
    named = count <= _MOST_NAMED_LEVELS
    if not named:
        order = np.argsort(middle)
        middle, margin = middle[order], margin[order]
    thickness = 1.5 if named else 0.4
    ax.hlines(places, middle - margin, middle + margin, color=canvas.BLUE, linewidth=thickness)
    ax.plot(middle, places, "o", color=canvas.BLUE, markersize=5 if named else 2)
    ax.axvline(0, **canvas.GUIDE)
    if not named:
        return canvas.finish(ax, title, f"The {count:,} levels of {term.name}, in order of effect")
    size = "medium" if count <= 20 else "x-small"
    ax.set_yticks(places, [str(level) for level in factor.levels], size=size, **canvas.VERBATIM)
    ax.set_ylim(count - 0.5, -0.5)
    return canvas.finish(ax, title, term.name)


def _surface(ax: Any, shown: Shown, term: Term, effect: Effect, title: str) -> Any:
    from matplotlib.ticker import MaxNLocator
    from scipy.spatial import KDTree

    x = shown.units.x[:, list(term.columns)]
    low, span = x.min(axis=0), np.ptp(x, axis=0)
    square = np.stack(np.meshgrid(*[np.linspace(0, 1, 80)] * 2), axis=-1)
    grid = low + span * square
    distance = KDTree((x - low) / span).query(square)[0]
    far = distance > max(_TOO_FAR, 1 / np.sqrt(len(x)))
    middle, margin = (
        np.ma.masked_where(far, values.reshape(far.shape)) for values in effect(grid.reshape(-1, 2))
    )
    across, up, reach = grid[..., 0], grid[..., 1], np.abs(middle).max() or 1.0
    levels = MaxNLocator(14, symmetric=True).tick_values(-reach, reach)
    filled = ax.contourf(across, up, middle, levels, cmap="RdBu_r")
    ax.figure.colorbar(filled, ax=ax, label=title, aspect=30)
    excess, notes = np.abs(middle) - margin, []
    if excess.min() < 0:
        unsure = ax.contourf(across, up, excess, [excess.min(), 0], colors="none", hatches=["//"])
        unsure.set(edgecolor=canvas.PALE, linewidth=0)
        notes.append("Hatched where the band includes zero")
    some = x[:: -(-len(x) // 1000)]
    ax.scatter(*some.T, s=3, color="black", alpha=0.3, linewidths=0)
    return canvas.finish(ax, term.labels[0], term.labels[1], notes)
