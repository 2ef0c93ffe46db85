"""The default method: the exact posterior under the prior of `_prior/model.py`."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from cfmodel._base.deferred import Deferred
from cfmodel._base.options import choice, number
from cfmodel._base.report import Effect, Report, risk_ratio
from cfmodel._base.units import Array
from cfmodel._families.base import Family
from cfmodel._fitting.correction import NO_CORRECTION, Average, fit_correction
from cfmodel._fitting.inference import describe
from cfmodel._fitting.integration import integrated
from cfmodel._fitting.solve import SIDES, mixture_model, solve
from cfmodel._methods.checks.calls import warn_of_shared_bias, warn_of_wrong_side
from cfmodel._methods.prior_rule import PriorRule
from cfmodel._methods.rule import Rule, held_out_loss, held_out_losses
from cfmodel._prior.fitted import FittedPrior, PriorSample
from cfmodel._regression.build import build_features
from cfmodel._tables.threads import one_blas_thread
from cfmodel._tables.training import Training
from cfmodel.errors import OptionError


def fit(
    training: Training,
    *,
    center: float | None = None,
    correction: bool = True,
    null: float | str | None = None,
    sides: str = "equal",
) -> tuple[Rule, Report]:
    family = training.family
    choice("correction", correction, (True, False))
    null = _checked_null(training, center, null, sides)
    centre = _fixed_centre(family, center, null)
    training = training.with_exact()
    features = build_features(training, centred=centre is not None)
    model = mixture_model(training, features, centre, null=null, sides=sides)
    solution = solve(training, model)
    fitted, average = integrated(training, solution), NO_CORRECTION
    if correction and null is None and family.has_score:
        average = fit_correction(training, fitted)
        fitted = replace(fitted, corrections=average.corrections)
    sample = fitted.on(family, *solution.sample)
    fields = describe(training, solution, fitted, sample)
    if fitted.corrections:
        psi = np.concatenate([each.psi for each in fitted.corrections])
        fields["labels"] += tuple(f"correction.{i + 1}" for i in range(len(psi)))
        fields["params"] = np.r_[fields["params"], psi]
        fields["cov"] = block_diag(fields["cov"], average.cov)
        fields["effects"] += (Effect("correction", "shape", average.edf),)
    if centre is None and family.is_gaussian and "offset" not in training.pilot.extra:
        warn_of_shared_bias(training, fitted, sample)
    if SIDES[sides]:
        warn_of_wrong_side(training, model, sides)
    details = {}
    if center is not None:
        details["Centre"] = f"fixed at {center:g}"
    if sides != "equal":
        details["Real effects"] = "on learnt sides" if sides == "learn" else f"{sides} the null"
    if average.cv:
        share = sum(each.share for each in fitted.corrections)
        details["Score matching"] = f"shapes {share:.0%} of the prior"
    losses = _held_out_losses(training, fitted, average, sample)
    return PriorRule(fitted), Report(*losses, cv=average.cv, details=details, **fields)


def straight_line_rule(training: Training) -> tuple[Rule, bool]:
    """The default with no curves and no correction, and whether it converged."""
    solution = solve(training, mixture_model(training, build_features(training, curves=False)))
    return PriorRule(integrated(training, solution)), solution.converged


def _checked_null(
    training: Training, center: float | None, null: float | str | None, sides: str
) -> float | str | None:
    choice("sides", sides, tuple(SIDES))
    link, given = training.family.link, training.pilot.extra
    if null is None:
        if sides != "equal":
            raise OptionError(
                f"sides={sides!r} says on which side of a null the real effects lie, so it needs "
                "null= too."
            )
        return None
    if center is not None:
        raise OptionError("null= fixes the prior's centre already. Leave center= out.")
    if "null" in given:
        return str(null)
    if np.ndim(null):
        raise OptionError(
            "null must be one number. For a null that differs by row, put it in a column of the "
            "data, and give null= that column's name."
        )
    if not link.lowest < (value := number("null", null)) < link.highest:
        raise OptionError(
            f"null is a {training.family.parameter}, so it must be {link.range}, not {value:g}. "
            f"Give it on the scale of the results, and not as a {link.name}."
        )
    return value


def _fixed_centre(family: Family, center: float | None, null: float | str | None) -> float | None:
    """On the link scale. A column of nulls is an offset from zero."""
    link = family.link
    if null is not None:
        return 0.0 if isinstance(null, str) else float(link.forward(null))
    if center is None:
        return None
    return float(link.forward(number("center", center, link.lowest, link.highest)))


def _held_out_losses(
    training: Training, fitted: FittedPrior, average: Average, sample: PriorSample
) -> tuple[Array | Deferred, Array | Deferred]:
    """A fit reads these only to warn of a negative risk. They wait if a sample rules that out."""
    family, scored = training.family, len(training.scored)

    @cache
    def losses() -> tuple[Array, Array]:
        with one_blas_thread():
            loss, raw_loss = held_out_losses(PriorRule(fitted), family, training.pilot)
        return loss[:scored] + average.optimism, raw_loss[:scored]

    if scored > 2 * len(sample.units) and not training.pilot_exact:
        risk, error = risk_ratio(*held_out_loss(family, sample.units, sample.prior))
        if risk > 3 * error:
            return Deferred(lambda: losses()[0]), Deferred(lambda: losses()[1])
    return losses()
