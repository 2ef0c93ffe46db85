"""Rank the methods on a user's own data."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from cfmodel._base.report import risk_ratio
from cfmodel._families import get_family
from cfmodel._methods import METHODS, get_estimator
from cfmodel._results.model import CfModel
from cfmodel.errors import CfModelWarning, DataError, OptionError


def compare(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    methods: Sequence[str] | None = None,
    missing: str = "drop",
    seed: int = 0,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Fit several methods, and tabulate their cross-validated risks, the best first.

    `methods` defaults to all that suit the family. The other parameters are those of :func:`fit`.

    Returns
    -------
    DataFrame
        Indexed by method. ``risk`` is a share of the raw estimates' risk, with the standard error
        ``risk_se``. ``gap`` is the excess over the best method; ``gap_se`` is its standard error,
        which is the one to judge a difference by, as the methods share their noise.
    """
    sampling = get_family(family)
    suited = [name for name in METHODS if not (name == "ebcf" and sampling.positive)]
    several = isinstance(methods, Iterable) and not isinstance(methods, str)
    chosen: list[Any] = suited if methods is None else list(methods) if several else [methods]
    if not chosen:
        raise OptionError("methods is empty. Name at least one, or leave it out.")
    for name in chosen:
        get_estimator(name, {})
    model, fits = CfModel(formula, data, family=family, missing=missing, context=context), {}
    for name in chosen:
        try:
            fits[name] = model._fit(name, seed, {})
        except DataError as error:
            if methods is not None or not fits:
                raise
            warnings.warn(f"{name} is left out: {error}", CfModelWarning, stacklevel=2)
    best = min(fits.values(), key=lambda results: results.risk)._fit.report
    rows = {
        name: (
            results.risk,
            results.risk_se,
            *risk_ratio(results._fit.report.loss - best.loss, best.raw_loss),
            results.df_model,
            results.converged,
        )
        for name, results in fits.items()
    }
    columns = ["risk", "risk_se", "gap", "gap_se", "df_model", "converged"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    return table.rename_axis("method").sort_values("risk", kind="stable")
