"""Fits the methods to the simulated data sets, and records what each one did."""

from __future__ import annotations

import multiprocessing
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from tqdm import tqdm

import cfmodel as cf

from .metrics import ALPHA, METRICS, Answer, interval_metrics, scaled_mse, weighted_mse
from .oracle import oracle
from .scenarios import Array, Trial, simulate

TERMS = {
    "anchored": "s(x1, x2)",
    "paper": "s(x1, x2)",
    "linear": "x1 + x2",
    "deconv": "1",
    "ebcf": "s(x1, x2)",
    "mle": "1",
}
METHODS = (*TERMS, "oracle")
COLUMNS = (*Trial._fields, "method", *METRICS, "warning", "failure")


def run_trials(trials: Sequence[Trial], methods: Sequence[str], workers: int) -> pd.DataFrame:
    """One row for each trial and method."""
    # A forked worker would inherit a BLAS that has already chosen its number of threads.
    with ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn")) as pool:
        batches = pool.map(partial(run_trial, methods=methods), trials, chunksize=4)
        bar = tqdm(batches, total=len(trials), desc="Simulating", unit=" data sets", disable=None)
        return pd.DataFrame([row for batch in bar for row in batch], columns=list(COLUMNS))


def run_trial(trial: Trial, methods: Sequence[str]) -> list[dict[str, object]]:
    data, truth = simulate(trial)
    return [
        {**trial._asdict(), "method": method, **_attempt(trial, method, data, truth)}
        for method in methods
        if method != "ebcf" or trial.family == "gaussian"
    ]


def _attempt(trial: Trial, method: str, data: pd.DataFrame, truth: Array) -> dict[str, object]:
    scores, failure = {}, ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            scores = _score(_answer(trial, method, data), data, truth)
        except Exception as error:  # one bad fit is a finding, and must not end a long run
            failure = f"{type(error).__name__}: {error}"
    messages = dict.fromkeys(f"{w.category.__name__}: {w.message}" for w in caught)
    return {**scores, "warning": "\n".join(messages), "failure": failure}


def _answer(trial: Trial, method: str, data: pd.DataFrame) -> Answer:
    if method == "oracle":
        return oracle(trial, data)
    if trial.family == "poisson":
        results = cf.fit(f"y ~ {TERMS[method]}", data, family="poisson", method=method)
        return Answer(results.fittedvalues.to_numpy())
    results = cf.fit(f"y ~ {TERMS[method]} | sigma2", data, method=method)
    lower, upper = results.get_prediction().conf_int(ALPHA).to_numpy().T
    return Answer(results.fittedvalues.to_numpy(), (lower, upper))


def _score(answer: Answer, data: pd.DataFrame, truth: Array) -> dict[str, float]:
    if answer.interval is None:
        scores = {"scaled_mse": scaled_mse(answer.mean, truth)}
    else:
        scores = interval_metrics(*answer.interval, truth)
        scores["weighted_mse"] = weighted_mse(answer.mean, truth, data["sigma2"].to_numpy())
    if not np.isfinite(list(scores.values())).all():
        raise FloatingPointError("An estimate or an interval is not finite.")
    return scores
