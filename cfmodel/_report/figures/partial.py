"""One term's partial effect on the prior."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import special

from cfmodel._base.options import choice, number
from cfmodel._base.units import Array, Term
from cfmodel._formula.variables import Factor
from cfmodel._methods.fit import Fit
from cfmodel._report.figure import (
    BLACK,
    COLOURS,
    GREY,
    ColourBar,
    Figure,
    Layer,
    guides,
    interval_layers,
    line,
)
from cfmodel._report.rows import columns_of, shown_rows, squeeze
from cfmodel._tables import Table
from cfmodel.errors import OptionError

# From values of a term's columns, (n, columns), to its effects and their limits, (3, n).
Effect = Callable[[Array], Array]

T = TypeVar("T")

_GRID_SIDE = 80  # of a surface, whose first input varies fastest
_CURVE_POINTS = 200
_MOST_NAMED_LEVELS = 40
_TOO_FAR = 0.08  # from any unit, as a share of the plot's side


def partial_figure(
    fit: Fit,
    table: Table,
    term: str,
    part: str = "location",
    alpha: float = 0.05,
    against: Any = None,
) -> Figure:
    """`against` has a number for each row: the input of a basis that came as a matrix."""
    choice("part", part, ("location", "spread", "null", "side"))
    z = -special.ndtri(number("alpha", alpha, 0, 1) / 2)
    found, *siblings = _find_terms(table, term)
    title = _title(fit, part)
    if found.by:
        return _by(fit, table, [found, *siblings], part, z)
    if found.kind == "groups":
        return _groups(fit, table, found, part, z)
    effect = _effect(fit, table, found, part, z)
    variables = table.design.variables_of(found.name)
    if len(variables) == 1 and isinstance(variables[0], Factor):
        return _levels(title, found.name, variables[0].levels, effect(_coded(found, variables[0])))
    if found.kind == "random":
        return _levels(title, found.name, found.labels, effect(np.eye(len(found.columns))))
    shown = shown_rows(fit, table, undefined=False)
    x = shown.units.x[:, list(found.columns)]
    if len(found.columns) == 1:
        at = np.linspace(x.min(), x.max(), _CURVE_POINTS)
        return _curves(title, found.labels[0], {None: (at, effect(at[:, None]))}, x[:, 0])
    if found.kind == "smooth" and len(found.columns) == 2 and np.ptp(x, axis=0).all():
        return _surface(title, found.labels, x, effect)
    source = shown.source_of(found.name) if against is None else shown.covariate(against)
    if found.kind == "numeric" and source:
        at, first = np.unique(source.values, return_index=True)
        return _curves(title, source.name, {None: (at, effect(x[first]))}, source.values)
    raise OptionError(
        f"{found.name} cannot be drawn: plot_partial takes a factor, a numeric term of one "
        "covariate, or a smooth of one or two that vary. See params for its coefficients."
    )


def _title(fit: Fit, part: str) -> str:
    link = fit.family.link
    scale = "" if link.signed else f", {link.label(fit.family.parameter)}"
    quantity = {
        "location": f"prior's centre{scale}",
        "spread": "prior's spread, log variance",
        "side": "log odds that an effect is above the null",
        "null": f"log odds of {'the spike at the centre' if fit.rule.null is None else 'a null'}",
    }
    return f"Effect on the {quantity[part]}"


def _find_terms(table: Table, name: str) -> list[Term]:
    """One term, or those of a smooth with a curve for each level."""
    terms = table.design.terms
    wanted = _plain(name) if isinstance(name, str) else None
    named = [term for term in terms if wanted in (_plain(term.name), _plain(_whole(term)))]
    reading = [t for t in terms if wanted in map(squeeze, (*t.labels, *columns_of(table, t.name)))]
    if len({_whole(term) for term in named or reading}) == 1:
        return named or reading
    if not terms:
        raise OptionError("The formula has no covariates, so there is no term to plot.")
    names = ", ".join(map(repr, dict.fromkeys(map(_whole, terms))))
    raise OptionError(f"term must be one of the formula's terms ({names}), not {name!r}.")


def _plain(name: str) -> str:
    """A term's name, with s(x, by=g) written as the summary has it: s(x):g."""
    name = re.sub(r',bs="(?!re"|mrf"|ar1")\w+"', "", squeeze(name).replace("'", '"'))
    name = re.sub(r",neighbours=[^,()]+", "", name)
    return re.sub(r"^(s\(.*),by=(.*?)(,k=\d+)?\)$", r"\1\3):\2", name)


def _whole(term: Term) -> str:
    """The name without the level, for one level's smooth."""
    return term.name.removesuffix(f"[{_level(term)}]")


def _level(term: Term) -> str:
    return term.labels[-1].partition("[")[2][:-1] if term.by and not term.by_numeric else ""


def _by(fit: Fit, table: Table, terms: list[Term], part: str, z: float) -> Figure:
    """Each level's smooth over its own units; for a numeric by, the effect of one unit of it."""
    first, x = terms[0], shown_rows(fit, table, undefined=False).units.x
    title = _title(fit, part) + (f", per unit of {first.labels[-1]}" if first.by_numeric else "")
    if len(first.columns) > 2 and (len(first.columns) > 3 or terms[1:]):
        raise OptionError(
            f"plot_partial draws one surface of two inputs at a time. Name one level's, as in "
            f"{first.name!r}, or see params."
        )
    acting = [t for t in terms if part in (fit.rule.predictors(table.design.terms.index(t)) or ())]
    curves, rug = {}, []
    for term in acting or terms:
        inputs = x[x[:, term.columns[-1]] != 0][:, list(term.columns[:-1])]
        effect = _effect(fit, table, term, part, z)
        if len(inputs) and inputs.shape[1] == 2:
            return _surface(title, term.labels[:2], inputs, effect)
        if len(inputs):
            at = np.linspace(inputs.min(), inputs.max(), _CURVE_POINTS)
            curves[None if term.by_numeric else term.labels[-1]] = at, effect(at[:, None])
            rug.append(inputs[:, 0])
    if not curves:
        raise OptionError(f"The plot's sample of rows has none for {first.name}. See params.")
    return _curves(title, first.labels[0], curves, np.concatenate(rug))


def _effect(fit: Fit, table: Table, term: Term, part: str, z: float) -> Effect:
    terms = table.design.terms
    predictor = _acting(fit, term, part, fit.rule.predictors(terms.index(term)))

    def effect(values: Array) -> Array:
        x = np.zeros((len(values), sum(len(each.columns) for each in terms)))
        x[:, term.columns[-1]] = 1  # a smooth's by=, for which there are no values
        x[:, list(term.columns[: values.shape[1]])] = values
        matrix = predictor.matrix(x)
        margin = z * np.sqrt(np.maximum((matrix * (predictor.cov @ matrix)).sum(axis=0), 0))
        return _band(predictor.coefficients @ matrix, margin)

    return effect


def _groups(fit: Fit, table: Table, term: Term, part: str, z: float) -> Figure:
    parts = fit.rule.level_effects(table.design.terms.index(term))
    effect, se = _acting(fit, term, part, parts)
    if term.times is not None and not term.times[:, 1].any():  # one series
        times, band = term.times[:, 0], _band(effect, z * se)
        return _curves(_title(fit, part), term.variable, {None: (times, band)}, times)
    levels = term.labels if isinstance(term.levels[0], tuple) else term.levels
    return _levels(_title(fit, part), term.name, levels, _band(effect, z * se))


def _band(middle: Array, margin: Array) -> Array:
    return middle + np.array([[0], [-1], [1]]) * margin


def _acting(fit: Fit, term: Term, part: str, parts: dict[str, T] | None) -> T:
    if parts is None:
        raise OptionError(
            f"method={fit.method!r} has no one prior for a term to act on. Fit the default "
            "method or method='linear', or use plot_score."
        )
    if not parts:
        raise OptionError(f"{term.name} was left out of the fit. Plot another term.")
    if part not in parts:
        others = " or ".join(f'part="{name}"' for name in parts)
        options = {"null": "null=0", "side": "null= and sides='learn'"}
        cure = f", or fit the default method with {options[part]}" if part in options else ""
        raise OptionError(
            f"{term.name} does not act on the {part} in this fit. Plot {others}{cure}."
        )
    return parts[part]


def _columns(x: Array, band: Array, **others: Array) -> dict[str, Array]:
    return {"x": x, **others, "effect": band[0], "lower": band[1], "upper": band[2]}


def _curves(
    title: str, name: str, curves: dict[str | None, tuple[Array, Array]], values: Array
) -> Figure:
    """`curves` has the inputs and the band for each level of a smooth's by=, or for None."""
    layers, notes = [], []
    if len(curves) <= len(COLOURS):
        for (level, (at, band)), colour in zip(curves.items(), COLOURS, strict=False):
            limits = {"x": at, "y": band[1], "yend": band[2]}
            layers.append(Layer("band", limits, colour, alpha=0.2))
            layers.append(line(at, band[0], colour=colour, key=level, size=2))
    else:
        layers = [line(at, band[0], size=0.6) for at, band in curves.values()]
        notes.append(f"One curve for each of {len(curves):,} levels, without bands")
    # Evenly spaced ranks keep the rug's density readable, however many units there are.
    rug = np.sort(values)[np.unique(np.linspace(0, len(values) - 1, 300).astype(int))]
    layers += [*guides("y", 0), Layer("rug", {"x": rug}, GREY, size=0.4)]
    at, band = (np.concatenate(parts, axis=-1) for parts in zip(*curves.values(), strict=True))
    group = {} if None in curves else {"group": np.repeat(np.array([*curves]), _CURVE_POINTS)}
    return Figure(layers, name, title, notes=notes, data=_columns(at, band, **group))


def _coded(term: Term, factor: Factor) -> Array:
    """The term's columns at each level."""
    coded = np.eye(len(factor.levels))
    if len(term.columns) == len(coded):
        return coded
    if np.ndim(factor.coding):
        return np.asarray(factor.coding)
    return np.delete(coded, factor.coding, 1)


def _levels(title: str, name: str, levels: tuple[Any, ...], band: Array) -> Figure:
    names = np.array([str(level) for level in levels])
    rows, y = names.tolist(), np.arange(len(names))
    layers = interval_layers(band, y)
    if len(names) > _MOST_NAMED_LEVELS:
        rows, layers = [], interval_layers(band[:, np.argsort(band[0])], y, size=0.5)
        name = f"The {len(names):,} levels of {name}, in order of effect"
    data = _columns(names, band)
    return Figure(layers + guides("x", 0), title, name, rows=rows, legend=False, data=data)


def _surface(title: str, names: tuple[str, ...], x: Array, effect: Effect) -> Figure:
    from scipy.spatial import KDTree

    low, span = x.min(axis=0), np.ptp(x, axis=0)
    square = np.stack(np.meshgrid(*[np.linspace(0, 1, _GRID_SIDE)] * 2), axis=-1).reshape(-1, 2)
    far = KDTree((x - low) / span).query(square)[0] > max(_TOO_FAR, 1 / np.sqrt(len(x)))
    grid, some = low + span * square, x[:: -(-len(x) // 1000)]
    band = np.where(far, np.nan, effect(grid))
    reach = np.nanmax(np.abs(band[0])) or 1.0
    at = {"x": grid[:, 0], "y": grid[:, 1], "z": band[0], "margin": band[2] - band[0]}
    units = Layer("points", {"x": some[:, 0], "y": some[:, 1]}, BLACK, size=0.4, alpha=0.3)
    bar, data = ColourBar(title, -reach, reach), _columns(grid[:, 0], band, x2=grid[:, 1])
    return Figure([Layer("surface", at), units], names[0], names[1], colour_bar=bar, data=data)
