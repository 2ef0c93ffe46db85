"""Fits from read counts, for R. It asks for the likelihoods first, and then for a fit to them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._counts.checks import check_counts
from cfmodel._counts.design import checked_design
from cfmodel._counts.experiment import Experiment
from cfmodel._counts.fit import FROM_COUNTS, likelihood_table
from cfmodel._counts.size_factors import read_size_factors, warn_of_shift
from cfmodel._results.compare_counts import rank_by_likelihood, settings_like
from cfmodel._results.model import open_model
from cfmodel._results.results import CfResults
from cfmodel._reticulate.actions import describe_fit
from cfmodel._reticulate.fits import columns_of, reopen
from cfmodel._reticulate.wire import Message, doubles, read_formula, read_table
from cfmodel._reticulate.wording import Wording


def _likelihoods(request: Message, wording: Wording) -> Message:
    genes, samples = pd.Index(request["genes"]), pd.Index(request["samples"])

    def matrix(name: str, rows: int) -> Array:
        return doubles(request[name]).reshape(rows, -1, order="F")

    counts, design, sizes = matrix("counts", len(genes)), matrix("design", len(samples)), None
    design, contrast = checked_design(design, request["coefficients"], doubles(request["contrast"]))
    if request["check"]:
        check_counts(counts, genes, samples)
    if request["size_factors"] is not None:
        sizes = doubles(request["size_factors"])
        sizes = sizes if len(sizes) == len(samples) else matrix("size_factors", len(genes))
    sizes = read_size_factors(sizes, counts, genes, samples, design, contrast, source="R")[0]
    weights = None if request["weights"] is None else matrix("weights", len(genes))
    experiment = Experiment(counts, sizes, design, contrast, weights)
    table = likelihood_table(experiment)
    shown = table[["log2FoldChange", "lfcSE", "baseMean", "expr"]]
    return {"columns": columns_of(shown), "likelihoods": table[FROM_COUNTS.names].to_numpy()}


def _fitted(problem: Message, request: Message, likelihoods: Array, options: Message) -> CfResults:
    formula, context = read_formula(problem["formula"], problem["variables"])
    data = read_table(problem["table"], problem["variables"])
    data = pd.concat([data, pd.DataFrame(likelihoods, data.index, FROM_COUNTS.names)], axis=1)
    model = open_model(formula, data, "gaussian", request["missing"], context, options, FROM_COUNTS)
    return model.fit(request["method"], seed=request["seed"], **options)


def _fit(request: Message, wording: Wording) -> Message:
    likelihoods = np.reshape(doubles(request["likelihoods"]), (len(FROM_COUNTS.names), -1)).T
    return describe_fit(_fitted(request, request, likelihoods, dict(request["options"])), wording)


def _compare(request: Message, wording: Wording) -> Message:
    results = reopen(request["fit"])[0]
    options = settings_like(results, request["methods"], dict(request["options"]))
    likelihoods = results._rows(None).frame[FROM_COUNTS.names].to_numpy()
    problems = enumerate(request["problems"], start=1)
    fits = {str(number): _fitted(each, request, likelihoods, options) for number, each in problems}
    table = rank_by_likelihood(fits)
    numbers = table.index.get_level_values("formula").to_numpy(dtype=float)
    return {"formula": numbers, "method": np.full(len(table), "anchored"), **columns_of(table)}


def _shift(request: Message, wording: Wording) -> Message:
    estimate, se, null = (doubles(request["columns"][name]) for name in ("estimate", "se", "null"))
    warn_of_shift(estimate, se, float(null[0]))
    return {}


ACTIONS = {
    "count_likelihoods": _likelihoods,
    "count_fit": _fit,
    "count_compare": _compare,
    "count_shift": _shift,
}
