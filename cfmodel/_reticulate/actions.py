"""What the R package asks of any fit."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from cfmodel._counts.fit import FROM_COUNTS
from cfmodel._report.groups import group_names, name_key
from cfmodel._results.compare import compare_models, options_like
from cfmodel._results.posterior import Posterior
from cfmodel._results.results import CfResults
from cfmodel._reticulate.request import Actions, Request, read_grouping
from cfmodel._reticulate.wire import Message, positions
from cfmodel._reticulate.wording import Wording


def _fit(request: Request) -> Message:
    """What R's fit_model() makes a fit of."""
    likelihoods, counts = request.get("likelihoods"), None
    if likelihoods is not None:
        counts = replace(FROM_COUNTS, normalisation=request["normalisation"])
    model, wording = request.model(request, counts, likelihoods), request.wording
    results = model.fit(request["method"], seed=request["seed"], **dict(request["options"]))
    # R keeps these replies, so that a saved fit can give them where there is no Python.
    kept = {"posterior": request.reply(results.summary_frame)}
    kept["summary"] = request.reply(lambda: _summary(results, None, wording))
    with TemporaryDirectory() as folder:
        results.save(path := Path(folder, "fit"))
        saved = bytearray(path.read_bytes())
    report = results._fit.report
    return {
        "saved": saved,
        "kept": kept,
        "labels": [wording.coefficient(label) for label in report.labels],
        "coefficients": report.params,
        "vcov": report.cov,
        "headline": np.array([label in report.headline for label in report.labels]),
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


def _compare(request: Request) -> pd.DataFrame:
    """Of some formulas, for a table or else for the genes of a fit from counts."""
    counts = likelihoods = groups = None
    if request.get("from_counts"):
        results, counts = request.results, FROM_COUNTS
        request["options"] = options_like(results, request["methods"], dict(request["options"]))
        likelihoods = results._rows(None).frame[counts.names].to_numpy()
    if request.get("groups") is not None:
        groups = positions(request["groups"])
    problems = enumerate(request["problems"], start=1)
    models = {str(number): request.model(each, counts, likelihoods) for number, each in problems}
    options = dict(request["options"])
    table = compare_models(models, request["methods"], request["seed"], options, groups)
    return table.reset_index().astype({"formula": float})


def _summary(results: CfResults, reference: float | None, wording: Wording) -> Message:
    """The summary's lines of text. R sets its tables of numbers itself."""
    sections, notes = results._summary_parts(0.05, reference)
    rows = [row for section in sections if section.header is None for row in section.rows]
    return {
        "labels": [wording.term(label) for label, _ in rows],
        "values": [wording.term(value) for _, value in rows],
        "notes": [wording.message(note) for note in notes],
    }


def _table(posterior: Posterior, request: Request) -> pd.DataFrame:
    table = posterior.summary_frame(request["alpha"])
    if threshold := request["threshold"]:
        table["lfsr"] = posterior.lfsr(threshold).to_numpy()
        table["svalue"] = posterior.svalue(threshold).to_numpy()
    return table


def _contrast(request: Request) -> Message:
    posterior = request.posterior.contrast(request["first"], request["second"])
    return _labelled(_table(posterior, request))


def _prob(request: Request) -> pd.Series:
    given = {name: values for name, values in request["bounds"].items() if values is not None}
    bounds = {name: values[0] if len(values) == 1 else values for name, values in given.items()}
    return request.posterior.prob(**bounds)


def _mgf(request: Request) -> Message:
    posterior = request.posterior
    transform = posterior.characteristic if request["imaginary"] else posterior.mgf
    values = transform(request["t"]).to_numpy()
    return {"real": values.real, "imaginary": values.imag}


def _ranks(request: Request) -> pd.DataFrame:
    table = request.posterior.ranks(request["alpha"])
    if request["top"] is not None:
        table["prob_top"] = request.posterior.prob_top(request["top"]).to_numpy()
    return table


def _benchmark(request: Request) -> pd.Series:
    target, levels = request["target"], request["levels"]
    target = target if levels is None else pd.Series(target, levels)
    return request.posterior.benchmark(target, **read_grouping(request["grouping"]))


def _variance_components(request: Request) -> Message:
    table = request.results.variance_components(request["alpha"])
    return _labelled(table.rename(index=request.wording.term))


def _group_effects(request: Request) -> Message:
    results, term = request.results, str(request["term"])
    known = {
        name_key(request.wording.term(name)): short
        for number, short in group_names(results._terms).items()
        for name in (short, results._terms[number].name)
    }
    name = known.get(name_key(term), term)
    table = results.group_effects(name, request["alpha"], part=request["part"])
    levels = (level if isinstance(level, tuple) else (level,) for level in table.index)
    return _labelled(table.set_axis([":".join(map(_as_r_prints, level)) for level in levels]))


def _as_r_prints(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _check(request: Request) -> pd.DataFrame:
    table, texts = request.results.check(), ["against", "part", "advice"]
    table[texts] = table[texts].map(request.wording.message).astype(object)
    return table


def _labelled(table: pd.DataFrame) -> Message:
    """What R's labelled_frame() reads."""
    return {"labels": table.index, "names": table.columns, "values": table.to_numpy()}


ACTIONS: Actions = {
    "fit": _fit,
    "compare": _compare,
    "summary": lambda r: _summary(r.results, r["reference"], r.wording),
    "check": _check,
    "variance_components": _variance_components,
    "group_effects": _group_effects,
    "diagnostics": lambda r: r.results.diagnostics(),
    "raw_estimates": lambda r: r.results.raw_estimates(),
    "score": lambda r: r.results.score_function(),
    "patterns": lambda r: _labelled(r.results.patterns()),
    "sharing": lambda r: r.results.sharing(r["factor"], r["lfsr"]).to_numpy(),
    "predict": lambda r: {"mean": r.posterior.predicted_mean, "mean_se": r.posterior.se_mean},
    "posterior": lambda r: _table(r.posterior, r),
    "contrast": _contrast,
    "null_units": lambda r: _labelled(r.posterior.lfdr(by_unit=True).to_frame("lfdr")),
    "prob": _prob,
    "quantile": lambda r: r.posterior.quantile(r["levels"]).to_numpy(),
    "sample": lambda r: r.posterior.sample(r["n"], r["seed"]).to_numpy(),
    "mgf": _mgf,
    "ranks": _ranks,
    "benchmark": _benchmark,
}
