"""What the R package asks of any fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._results.compare import compare_models
from cfmodel._results.results import CfResults
from cfmodel._reticulate.fits import columns_of, read_model, read_posterior, reopen, to_bytes
from cfmodel._reticulate.replies import reply_of
from cfmodel._reticulate.wire import Message, doubles
from cfmodel._reticulate.wording import Wording


def _fit(request: Message, wording: Wording) -> Message:
    model = read_model(request, request)
    results = model.fit(request["method"], seed=request["seed"], **dict(request["options"]))
    return describe_fit(results, wording)


def describe_fit(results: CfResults, wording: Wording) -> Message:
    """What R's new_fit() makes a fit of."""
    report = results._fit.report
    posterior = reply_of(lambda: columns_of(results._frame_with_summary()), wording)
    return {
        "saved": to_bytes(results),
        # R keeps these replies, so that a saved fit can give them where there is no Python.
        "kept": {
            "summary": reply_of(lambda: _summary_text(results, None, wording), wording),
            "posterior": posterior,
        },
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
        "correlation": None if results.correlation is None else results.correlation.to_numpy(),
        "null_share": np.array([report.null_share]),
    }


def _compare(request: Message, wording: Wording) -> Message:
    problems = enumerate(request["problems"], start=1)
    models = {str(number): read_model(problem, request) for number, problem in problems}
    groups = doubles(request["groups"]).astype(int) if request.get("groups") else None
    options = dict(request["options"])
    table = compare_models(models, request["methods"], request["seed"], options, groups)
    return {
        "formula": table.index.get_level_values("formula").to_numpy(dtype=float),
        "method": table.index.get_level_values("method").tolist(),
        **columns_of(table),
    }


def _predict(request: Message, wording: Wording) -> Message:
    posterior = read_posterior(request)
    return {"mean": posterior.predicted_mean, "mean_se": posterior.se_mean}


def _posterior(request: Message, wording: Wording) -> Message:
    posterior = read_posterior(request)
    table = posterior.summary_frame(request["alpha"])
    if threshold := request["threshold"]:
        table["lfsr"] = posterior.lfsr(threshold).to_numpy()
        table["svalue"] = posterior.svalue(threshold).to_numpy()
    return columns_of(table)


def _prob(request: Message, wording: Wording) -> pd.Series:
    given = {name: doubles(raw) for name, raw in request["bounds"].items() if raw is not None}
    bounds = {name: values[0] if len(values) == 1 else values for name, values in given.items()}
    return read_posterior(request).prob(**bounds)


def _quantile(request: Message, wording: Wording) -> Array:
    return read_posterior(request).quantile(request["levels"]).to_numpy()


def _sample(request: Message, wording: Wording) -> Array:
    return read_posterior(request).sample(request["n"], request["seed"]).to_numpy()


def _mgf(request: Message, wording: Wording) -> Message:
    posterior = read_posterior(request)
    transform = posterior.characteristic if request["imaginary"] else posterior.mgf
    values = transform(request["t"]).to_numpy()
    return {"real": values.real, "imaginary": values.imag}


def _ranks(request: Message, wording: Wording) -> Message:
    posterior = read_posterior(request)
    columns = columns_of(posterior.ranks(request["alpha"]))
    if request["top"] is not None:
        columns["prob_top"] = posterior.prob_top(request["top"])
    return columns


def _score(request: Message, wording: Wording) -> Message:
    results, new = reopen(request)
    return {"score": results.score_function(new)}


def _raw_estimates(request: Message, wording: Wording) -> Message:
    return columns_of(reopen(request)[0].raw_estimates())


def _summary(request: Message, wording: Wording) -> Message:
    return _summary_text(reopen(request)[0], request["reference"], wording)


def _summary_text(results: CfResults, reference: float | None, wording: Wording) -> Message:
    """The summary's lines of text. R sets its tables of numbers itself."""
    sections, notes = results._summary_parts(0.05, reference)
    rows = [row for section in sections if section.header is None for row in section.rows]
    return {
        "labels": [wording.term(label) for label, _ in rows],
        "values": [wording.term(value) for _, value in rows],
        "notes": [wording.message(note) for note in notes],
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
    "score": _score,
    "raw_estimates": _raw_estimates,
    "summary": _summary,
}
