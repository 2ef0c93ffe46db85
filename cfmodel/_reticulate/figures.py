"""The figures that R draws, with R's row numbers and names."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._report.figure import Figure
from cfmodel._report.figures import conditions, cv, intervals, partial, prior, units
from cfmodel._report.groups import name_key
from cfmodel._report.reference import reference_name, reference_value, references
from cfmodel._results.results import CfResults
from cfmodel._reticulate.request import Actions, Request
from cfmodel._reticulate.wire import Message, positions
from cfmodel._reticulate.wording import Wording

_PLAIN: dict[str, Any] = {
    "shrinkage": units.shrinkage_figure,
    "ma": units.ma_figure,
    "score": units.score_figure,
    "dispersions": units.dispersions_figure,
    "prior": prior.prior_figure,
    "qq": prior.qq_figure,
    "funnel": prior.funnel_figure,
    "sharing": conditions.sharing_figure,
}


def _figure(request: Request) -> Message:
    results, wording, settings = request.results, request.wording, request["settings"] or {}
    fit, table = results._fit, results._rows(None)
    if x := settings.get("x"):
        settings["x"] = pd.Series(x["values"], table.index, name=x["label"])
    if calls := settings.get("calls"):
        settings["calls"] = units.Calls(**calls)
    match request["figure"]:
        case "intervals":
            figure = _intervals(results, **settings)
        case "term":
            figure = _term(results, wording, **settings)
        case "volcano":
            named = dict(zip(positions(settings["rows"]).tolist(), settings["names"], strict=True))
            figure = units.volcano_figure(fit, settings["shrunk"], settings["calls"], named)
        case "cv":
            figure = cv.cv_figure(fit)
        case "patterns":
            figure = conditions.patterns_figure(fit)
        case name:
            figure = _PLAIN[name](fit, table, **settings)
    return _as_message(figure, wording)


def _as_message(figure: Figure, wording: Wording) -> Message:
    def worded(texts: Any) -> Any:
        return np.array([wording.term(str(text)) for text in texts], dtype=object)

    if figure.layers[0].kind == "surface" and figure.colour_bar:  # base graphics has no colour bar
        figure = replace(figure, title=figure.colour_bar.label)
    layers = [
        vars(layer) | {"key": worded([layer.key]) if layer.key and figure.legend else None}
        for layer in figure.layers
    ]
    return {
        "layers": {f"layer{number}": layer for number, layer in enumerate(layers)},
        **{name: worded([getattr(figure, name)]) for name in ("xlabel", "ylabel", "title")},
        **{name: worded(getattr(figure, name)) for name in ("notes", "rows", "columns")},
        "log_x": figure.xscale.name == "log",
        "log_y": figure.yscale.name == "log",
        "ylim": figure.ylim and np.array(figure.ylim),
        "data": {
            name: worded(values) if values.dtype.kind in "OU" else values
            for name, values in figure.data.items()
        },
        "positions": None if figure.positions is None else figure.positions + 1,
    }


def _intervals(
    results: CfResults, which: str, top: int, alpha: float, reference: float | None
) -> Figure:
    fit, table = results._fit, results._rows(None)
    if which != "surest":
        return intervals.intervals_figure(fit, table, top, which, alpha, reference)
    posterior, value = results.get_prediction(), reference_value(fit, table, reference)
    means = posterior.predicted_mean.to_numpy()
    if value is None:
        lower = posterior.conf_int(alpha)["lower"].to_numpy()
        error, size, title = -lower, means, "highest lower bounds"
    else:
        if np.isnan(value):  # each row has a null of its own
            error = posterior.lfsr().to_numpy()
        else:
            at_least = posterior.prob(lower=np.nextafter(value, -np.inf))
            error = np.minimum(posterior.cdf(value), at_least)
        origins = table.collect(lambda rows: references(rows, value)[:, None], ["origin"])
        size = np.abs(means - origins["origin"].to_numpy())
        title = f"surest to differ from {reference_name(fit, value, 'their')}"
    chosen = np.lexsort((-size, error))[: min(int(top), np.isfinite(means).sum())]
    among = np.isin(np.arange(len(means)), chosen)
    figure = intervals.intervals_figure(fit, table, top, "highest", alpha, reference, among=among)
    if len(chosen) == table.n_complete:
        return figure
    return replace(figure, title=f"The {len(figure.rows)} {title}")


def _term(
    results: CfResults,
    wording: Wording,
    term: str | None,
    part: str | None,
    alpha: float,
    sources: list[Message | None],
) -> Figure:
    fit, table = results._fit, results._rows(None)
    # A smooth with by= has a term for each level, and answers to three names.
    whole = [
        re.sub(r"(?<=[_)])\[.*\]$", "", each.name, flags=re.DOTALL) for each in table.design.terms
    ]
    names = [
        *whole,
        *(each.name for each in table.design.terms),
        *(re.sub(r"^(s\(.*?)\):(.*)", r"\1, by=\2)", name) for name in whole),
        *(label for each in table.design.terms for label in each.labels),
        *wording.stand_ins,
    ]
    known = {name_key(wording.term(name)): name for name in reversed(names)}
    for source in filter(None, sources):
        known.setdefault(name_key(source["label"]), f"{source['name']}column0_")
    name = next(iter(whole), "") if term is None else known.get(name_key(term), term)
    part = part or ("location" if fit.rule.null is None else "null")
    for source in filter(None, sources):
        if source["name"] in name and ":" not in name:
            against = pd.Series(source["values"], table.index, name=source["label"])
            return partial.partial_figure(fit, table, name, part, alpha, against)
    return partial.partial_figure(fit, table, name, part, alpha)


ACTIONS: Actions = {"figure": _figure}
