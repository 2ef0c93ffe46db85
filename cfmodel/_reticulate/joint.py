"""What the R package asks of a fit's groups, and of many units at once."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cfmodel._report.groups import group_names, name_key
from cfmodel._reticulate.fits import columns_of, read_grouping, read_posterior, reopen
from cfmodel._reticulate.wire import Message, doubles
from cfmodel._reticulate.wording import Wording


def _benchmark(request: Message, wording: Wording) -> pd.Series:
    grouping = read_grouping(request["grouping"])
    return read_posterior(request).benchmark(doubles(request["target"]), **grouping)


def _variance_components(request: Message, wording: Wording) -> Message:
    table = reopen(request)[0].variance_components(request["alpha"])
    return _labelled(table, [wording.term(name) for name in table.index])


def _group_effects(request: Message, wording: Wording) -> Message:
    results, term = reopen(request)[0], str(request["term"])
    known = {
        name_key(wording.term(name)): short
        for number, short in group_names(results._terms).items()
        for name in (short, results._terms[number].name)
    }
    name = known.get(name_key(term), term)
    table = results.group_effects(name, request["alpha"], part=request["part"])
    levels = (level if isinstance(level, tuple) else (level,) for level in table.index)
    return _labelled(table, [":".join(map(_as_r_prints, level)) for level in levels])


def _as_r_prints(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _diagnostics(request: Message, wording: Wording) -> Message:
    return columns_of(reopen(request)[0].diagnostics())


def _check(request: Message, wording: Wording) -> Message:
    table = reopen(request)[0].check()
    texts = {
        name: np.array([wording.message(text) for text in table[name]], dtype=object)
        for name in ("against", "part", "advice")
    }
    return columns_of(table) | texts


def _labelled(table: pd.DataFrame, labels: list[str]) -> Message:
    return {"labels": np.array(labels, dtype=object), "columns": columns_of(table)}


ACTIONS = {
    "benchmark": _benchmark,
    "variance_components": _variance_components,
    "group_effects": _group_effects,
    "diagnostics": _diagnostics,
    "check": _check,
}
