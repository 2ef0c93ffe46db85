"""What R's plots draw: the views of `cfmodel._report`, with R's row numbers and names."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from cfmodel._base.units import Array
from cfmodel._report import views
from cfmodel._report.reference import reference_value
from cfmodel._report.rows import shown_rows, squeeze
from cfmodel._results.results import CfResults
from cfmodel._reticulate.wire import Message, doubles
from cfmodel._reticulate.wording import Wording

_NAMES = ("title", "xlabel", "names", "notes", "group")


def describe_view(results: CfResults, name: str, settings: Message, wording: Wording) -> Message:
    fit, table = results._fit, results._rows(None)
    # R holds the covariates, so it needs only to know which rows are drawn.
    numbers = np.arange(1.0, table.n_rows + 1)
    view: Any
    rows = None
    match name:
        case "shrinkage":
            view = views.shrinkage_view(fit, table, **settings)
            rows = numbers[shown_rows(fit, table).positions]
        case "ma" | "score":
            view = (views.ma_view if name == "ma" else views.score_view)(
                fit, table, numbers, **settings
            )
            rows = view.x
        case "intervals":
            view, positions = _intervals(results, **settings)
            rows = numbers[positions]
        case "term":
            view = _term(results, wording, **settings)
        case "prior":
            view = views.prior_view(fit, table, **settings)
        case "funnel":
            view = views.funnel_view(fit, table, **settings)
            rows = numbers[view.positions]
        case "qq":
            view = views.qq_view(fit, table)
        case _:
            view = views.cv_view(fit)
    fields = {field: _plain(value) for field, value in view._asdict().items() if field != "keys"}
    for field in _NAMES:
        if fields.get(field) is not None:
            texts = np.atleast_1d(fields[field])
            fields[field] = np.array([wording.term(str(text)) for text in texts], dtype=object)
    return {**fields, "rows": rows}


def _plain(value: Any) -> Any:
    return np.array(value) if isinstance(value, tuple | list) else value


def _intervals(
    results: CfResults, which: str, top: int, alpha: float, reference: float | None
) -> tuple[Any, Array]:
    fit, table = results._fit, results._rows(None)
    if which != "surest":
        view = views.intervals_view(fit, table, top, which, alpha, reference)
        assert view.positions is not None
        return view, view.positions
    posterior, value = results.get_prediction(), reference_value(fit, table, reference)
    means = posterior.predicted_mean.to_numpy()
    if value is None:
        lower = posterior.conf_int(alpha)["lower"].to_numpy()
        error, size, title = -lower, means, "highest lower bounds"
    else:
        at_least = posterior.prob(lower=np.nextafter(value, -np.inf))
        error = np.minimum(posterior.cdf(value), at_least)
        size, title = np.abs(means - value), f"surest to differ from {value:g}"
    chosen = np.lexsort((-size, error))[: min(int(top), np.isfinite(means).sum())]
    few = results._rows(table.frame.iloc[chosen])
    view = views.intervals_view(fit, few, top, "highest", alpha, value)._replace(reference=value)
    assert view.positions is not None
    if len(chosen) < table.n_complete:
        view = view._replace(title=f"The {len(view.positions)} {title}")
    return view, chosen[view.positions]


def _term(
    results: CfResults,
    wording: Wording,
    term: str | None,
    part: str | None,
    alpha: float,
    sources: list[Message | None],
) -> Any:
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
    known = {_key(wording.term(name)): name for name in reversed(names)}
    for source in filter(None, sources):
        known.setdefault(_key(source["label"]), f"{source['name']}column0_")
    name = next(iter(whole), "") if term is None else known.get(_key(term), term)
    part = part or ("location" if fit.rule.null is None else "null")
    for source in filter(None, sources):
        if source["name"] in name and ":" not in name:
            view = views.partial_view(fit, table, name, part, alpha, doubles(source["values"]))
            return view._replace(names=(source["label"],))
    return views.partial_view(fit, table, name, part, alpha)


def _key(text: str) -> str:
    return squeeze(text).replace("'", '"')
