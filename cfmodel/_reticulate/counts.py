"""Fits from read counts, for R. It has their likelihoods from `genes`."""

from __future__ import annotations

import numpy as np

from cfmodel._counts.fit import FROM_COUNTS, from_counts
from cfmodel._results.compare import compare_models, options_like
from cfmodel._reticulate.actions import describe_fit
from cfmodel._reticulate.fits import columns_of, read_model, reopen
from cfmodel._reticulate.wire import Message
from cfmodel._reticulate.wording import Wording


def _fit(request: Message, wording: Wording) -> Message:
    model = read_model(request, request, from_counts(request["normalisation"]))
    results = model.fit(request["method"], seed=request["seed"], **dict(request["options"]))
    return describe_fit(results, wording)


def _compare(request: Message, wording: Wording) -> Message:
    results = reopen(request["fit"])[0]
    options = options_like(results, request["methods"], dict(request["options"]))
    likelihoods = results._rows(None).frame[FROM_COUNTS.names].to_numpy().tobytes(order="F")
    settings = request | {"options": options, "likelihoods": likelihoods}
    models = (read_model(problem, settings, FROM_COUNTS) for problem in request["problems"])
    labelled = {str(number): model for number, model in enumerate(models, start=1)}
    table = compare_models(labelled, None, request["seed"], options)
    numbers = table.index.get_level_values("formula").to_numpy(dtype=float)
    return {"formula": numbers, "method": np.full(len(table), "anchored"), **columns_of(table)}


ACTIONS = {
    "count_fit": _fit,
    "count_compare": _compare,
}
