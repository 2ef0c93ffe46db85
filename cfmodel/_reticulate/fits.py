"""Models, fits and posteriors, to and from the messages that R exchanges."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._families import get_family
from cfmodel._families.read_counts import FromCounts
from cfmodel._formula.noise import noise_warning
from cfmodel._results.fold_changes import rows_at
from cfmodel._results.loading import load
from cfmodel._results.model import CfModel, open_model
from cfmodel._results.posterior import Posterior, add_up
from cfmodel._results.results import CfResults
from cfmodel._reticulate.wire import Message, doubles, read_formula, read_maps, read_table


def read_model(problem: Message, settings: Message, counts: FromCounts | None = None) -> CfModel:
    """With `counts`, the settings also hold the genes' likelihoods."""
    variables, family = problem["variables"], settings["family"]
    formula, context = read_formula(problem["formula"], variables)
    context |= read_maps(problem.get("maps", []))
    data, options = read_table(problem["table"], variables), dict(settings["options"])
    # The formula's own check of the noise part sees only its stand-in.
    for label in (each["label"] for each in variables if each["role"] == "noise"):
        if message := noise_warning(label, get_family(family).noise_name):
            warn("noise_part", message)
    if counts:
        likelihoods = doubles(settings["likelihoods"]).reshape(len(counts.names), -1).T
        data = pd.concat([data, pd.DataFrame(likelihoods, data.index, counts.names)], axis=1)
    return open_model(formula, data, family, settings["missing"], context, options, counts)


def read_posterior(request: Message) -> Posterior:
    results, new = reopen(request)
    # R has matched any genes by name already, so rows that lack a fold change are unsampled.
    response = results._model._table.design.response
    unsampled = results._is_from_counts and new is not None and response not in new
    as_prior = request["prior"] or unsampled
    posterior = results.get_prior(new) if as_prior else results.get_prediction(new)
    for step in request.get("sums") or ():
        if "to" in step:
            posterior = posterior.relative(doubles(step["to"]))
            continue
        # R asks for the sums afresh with each question, and wants their warnings only once.
        settings = {"average": step["average"], "check": bool(step.get("is_new"))}
        posterior = add_up(posterior, **read_grouping(step), **settings)
    return posterior


def read_grouping(columns: Message) -> Message:
    """The arguments `by` and `weights`."""
    by, weights = columns["by"], columns["weights"]
    if by is not None:
        by = pd.Categorical.from_codes(doubles(by["values"]).astype(int) - 1, by["levels"])
        by = pd.CategoricalIndex(by, name=columns.get("name"))
    return {"by": by, "weights": None if weights is None else doubles(weights["values"])}


def columns_of(table: pd.DataFrame) -> Message:
    return {name: table[name] for name in table.columns}


def to_bytes(results: CfResults) -> bytearray:
    with TemporaryDirectory() as folder:
        path = Path(folder, "fit")
        results.save(path)
        return bytearray(path.read_bytes())


def reopen(request: Message) -> tuple[CfResults, pd.DataFrame | None]:
    with TemporaryDirectory() as folder:
        path = Path(folder, "fit")
        path.write_bytes(request["saved"])
        # A matrix variable needs np.column_stack. The R object that holds these bytes also holds
        # R code, so whoever read it has trusted it already.
        results = load(path, trusted=any(each["width"] > 1 for each in request["variables"]))
    if request.get("genes") is not None:
        places = np.nan_to_num(doubles(request["genes"])).astype(int) - 1
        return results, rows_at(pd.Series(places), results._rows(None).frame)
    if request["table"] is None:
        return results, None
    new, variant = read_table(request["table"], request["variables"]), results._fit.variant
    if isinstance(variant, FromCounts) and results._model._table.design.response in new:
        message = "New rows have no counts, so their estimates are taken to be normal."
        warn("no_counts", message)
        new = new.reindex(columns=[*new, *variant.names])
    return results, new
