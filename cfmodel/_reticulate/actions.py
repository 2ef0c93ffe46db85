"""What the R package can ask for."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._families import get_family
from cfmodel._formula.noise import noise_warning
from cfmodel._results.compare import compare_models
from cfmodel._results.loading import load
from cfmodel._results.model import CfModel, open_model
from cfmodel._results.posterior import Posterior
from cfmodel._results.results import CfResults
from cfmodel._reticulate.deseq2 import DESEQ2_ACTIONS
from cfmodel._reticulate.views import describe_view
from cfmodel._reticulate.wire import Message, doubles, read_formula, read_table
from cfmodel._reticulate.wording import Wording
from cfmodel.errors import CfModelWarning


def _fit(request: Message, wording: Wording) -> Message:
    model = _model(request, request)
    results = model.fit(request["method"], seed=request["seed"], **dict(request["options"]))
    report = results._fit.report
    return {
        "saved": _to_bytes(results),
        "labels": [wording.coefficient(label) for label in results.params.index],
        "coefficients": results.params,
        "vcov": results.cov_params().to_numpy(),
        "headline": results.params.index.isin(report.headline),
        "terms": {
            "term": [wording.term(effect.term) for effect in report.effects],
            "part": [effect.part for effect in report.effects],
            "edf": np.array([effect.edf for effect in report.effects]),
            "p.value": np.array([effect.p_value for effect in report.effects]),
        },
        "fitted": results.fittedvalues,
        "residuals": results.resid,
        "nobs": results.nobs,
        "df_model": results.df_model,
        "risk": results.risk,
        "risk_se": results.risk_se,
        "converged": results.converged,
        "prior_sd": np.array([report.prior_sd]),
        "null_share": np.array([report.null_share]),
    }


def _compare(request: Message, wording: Wording) -> Message:
    problems = enumerate(request["problems"], start=1)
    models = {str(number): _model(problem, request) for number, problem in problems}
    table = compare_models(models, request["methods"], request["seed"], dict(request["options"]))
    return {
        "formula": table.index.get_level_values("formula").to_numpy(dtype=float),
        "method": table.index.get_level_values("method").tolist(),
        **_columns(table),
    }


def _predict(request: Message, wording: Wording) -> Message:
    posterior = _distribution(request)
    return {"mean": posterior.predicted_mean, "mean_se": posterior.se_mean}


def _posterior(request: Message, wording: Wording) -> Message:
    posterior = _distribution(request)
    table = posterior.summary_frame(request["alpha"])
    if threshold := request["threshold"]:
        table["lfsr"] = posterior.lfsr(threshold).to_numpy()
        table["svalue"] = posterior.svalue(threshold).to_numpy()
    return _columns(table)


def _prob(request: Message, wording: Wording) -> pd.Series:
    given = {name: doubles(raw) for name, raw in request["bounds"].items() if raw is not None}
    bounds = {name: values[0] if len(values) == 1 else values for name, values in given.items()}
    return _distribution(request).prob(**bounds)


def _quantile(request: Message, wording: Wording) -> Array:
    return _distribution(request).quantile(request["levels"]).to_numpy()


def _sample(request: Message, wording: Wording) -> Array:
    return _distribution(request).sample(request["n"], request["seed"]).to_numpy()


def _mgf(request: Message, wording: Wording) -> Message:
    posterior = _distribution(request)
    transform = posterior.characteristic if request["imaginary"] else posterior.mgf
    values = transform(request["t"]).to_numpy()
    return {"real": values.real, "imaginary": values.imag}


def _ranks(request: Message, wording: Wording) -> Message:
    posterior = _distribution(request)
    columns = _columns(posterior.ranks(request["alpha"]))
    if request["top"] is not None:
        columns["prob_top"] = posterior.prob_top(request["top"])
    return columns


def _view(request: Message, wording: Wording) -> Message:
    return describe_view(_reopen(request)[0], request["view"], request["settings"] or {}, wording)


def _score(request: Message, wording: Wording) -> Message:
    results, new = _reopen(request)
    return {"score": results.score_function(new)}


def _summary(request: Message, wording: Wording) -> Message:
    """The summary's lines of text. R sets its tables of numbers itself."""
    summary: Any = _reopen(request)[0].summary(reference=request["reference"])
    sections = [section for section in summary._sections if section.header is None]
    rows = [row for section in sections for row in section.rows]
    return {
        "labels": [label for label, _ in rows],
        "values": [wording.term(value) for _, value in rows],
        "notes": [wording.message(note) for note in summary._notes],
    }


ACTIONS: dict[str, Callable[[Message, Wording], Any]] = {
    "fit": _fit,
    "compare": _compare,
    "predict": _predict,
    "posterior": _posterior,
    "prob": _prob,
    "quantile": _quantile,
    "sample": _sample,
    "mgf": _mgf,
    "ranks": _ranks,
    "view": _view,
    "score": _score,
    "summary": _summary,
    **DESEQ2_ACTIONS,
}


def _model(problem: Message, settings: Message) -> CfModel:
    variables, family = problem["variables"], settings["family"]
    formula, context = read_formula(problem["formula"], variables)
    data, options = read_table(problem["table"], variables), dict(settings["options"])
    # The formula's own check of the noise part sees only its stand-in.
    for label in (each["label"] for each in variables if each["role"] == "noise"):
        if message := noise_warning(label, get_family(family).noise_name):
            warnings.warn(message, CfModelWarning, stacklevel=1)
    return open_model(formula, data, family, settings["missing"], context, options)


def _distribution(request: Message) -> Posterior:
    results, new = _reopen(request)
    return results.get_prior(new) if request["prior"] else results.get_prediction(new)


def _columns(table: pd.DataFrame) -> Message:
    return {name: table[name] for name in table.columns}


def _to_bytes(results: CfResults) -> bytearray:
    with TemporaryDirectory() as folder:
        path = Path(folder, "fit")
        results.save(path)
        return bytearray(path.read_bytes())


def _reopen(request: Message) -> tuple[CfResults, pd.DataFrame | None]:
    with TemporaryDirectory() as folder:
        path = Path(folder, "fit")
        path.write_bytes(request["saved"])
        # A matrix variable needs np.column_stack. The R object that holds these bytes also holds
        # R code, so whoever read it has trusted it already.
        results = load(path, trusted=any(each["width"] > 1 for each in request["variables"]))
    table = request["table"]
    return results, None if table is None else read_table(table, request["variables"])
