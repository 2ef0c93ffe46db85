"""Does sharing across conditions help? Fit with it and without, and pair the units' losses."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.across import without_columns
from cfmodel._base.findings import warn
from cfmodel._base.options import seed_value
from cfmodel._base.units import Array, Sums, Units
from cfmodel._methods import get_estimator
from cfmodel._methods.conditions.fit import fit_alone, fit_sample
from cfmodel._results.model import CfModel
from cfmodel._results.results import CfResults
from cfmodel._tables.threads import one_blas_thread
from cfmodel.errors import OptionError


@one_blas_thread()
def fit_across(
    models: Mapping[str, CfModel], methods: Any, seed: int, options: dict[str, Any]
) -> tuple[dict[tuple[str, str], CfResults], Array, list[bool]]:
    """The fits by label and method, their losses and the raw ones, and which converged.

    "anchored" shares across conditions. "separate" is the same method on each condition alone, as
    are all the others.
    """
    listed = ["anchored", "separate", "mle"] if methods is None else np.ravel(methods).tolist()
    if not listed:
        raise OptionError("methods is empty. Name at least one, or leave it out.")
    seed, fits, losses, data = seed_value(seed), {}, [], None
    for label, model in models.items():
        design = model._table.design
        own = without_columns(options, design.across)
        shared, units = fit_sample(model._table, "anchored", seed, own, evenly=True)
        for note in shared.notes:
            warn(note.code, note.text)
        if (data := data or _parts(model)) != _parts(model):
            raise OptionError(
                "The formulas differ in their response or noise, so their risks measure different "
                "things. Vary only the covariates."
            )
        for method in listed:
            report = shared.report
            if method != "anchored":
                plain = "anchored" if method == "separate" else method
                known = inspect.signature(get_estimator(plain, {})).parameters
                settings = {name: value for name, value in own.items() if name in known}
                report = fit_alone(units, design.terms, plain, seed, settings)
            fits[label, method] = CfResults(model, replace(shared, report=report))
            pair = {"loss": np.asarray(report.loss), "raw": np.asarray(report.raw_loss)}
            losses.append(pd.DataFrame(pair, index=units.extra["key"]))
    common = pd.concat(losses, axis="columns", join="inner").to_numpy()
    return fits, common.T.reshape(len(fits), 2, -1), [each.converged for each in fits.values()]


def _parts(model: CfModel) -> tuple[float, ...]:
    """Sums that tell one response and noise from another, however they are spelt."""
    return tuple(float(f"{total:.9g}") for total in model._table.total(_sums)[0])


def _sums(units: Units) -> Sums:
    parts = [units.y, units.noise, *([] if units.df is None else [units.df])]
    return (np.array([np.abs(part[np.isfinite(part)]).sum() for part in parts]),)
