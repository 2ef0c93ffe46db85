"""Signs that a fit's calls rest on what its prior assumes, and not on the units' own data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution
from cfmodel._fitting.integration import plug_in
from cfmodel._fitting.solve import mixture_model, solve
from cfmodel._prior.fitted import FittedPrior, PriorSample
from cfmodel._prior.model import PriorModel
from cfmodel._regression.features import Features
from cfmodel._tables.training import Training
from cfmodel._tuning import prior as tuning

_LEVEL = 0.05
_LEAST_CALLS, _LEAST_SAMPLED = 200, 15  # in the table, and among the rows that stand for it
_OWN_CALLS = 0.75  # the share of the calls that may remain about a centre of zero
_EXCESS = 4  # times as many calls as exact nulls allow
_SHARP, _IN_SPIKE = 0.15, 0.25  # the largest c₀ of a sharp spike, and its least share of the calls
_SLIGHT = 0.5  # standard errors: about the largest bias in RNA-seq comparisons of like with like
# About twice the most of the responses' variance that such a bias explains, where their noise is
# as stated, and where it is overstated.
_REGRESSION, _REGRESSION_IF_OVERSTATED = 1 / 25, 1 / 8
_FALSE_ALARM = 1e-3  # of a row on the wrong side, for the whole table, by Bonferroni's bound


def warn_of_shared_bias(training: Training, fitted: FittedPrior, sample: PriorSample) -> None:
    """No model can tell a bias that the units share from a real common shift.

    But it can see that its calls rest on that shift: they are units in a sharp spike just off zero,
    or few of them survive when effects may be exactly zero.
    """
    units = sample.units
    each_stands_for = training.census.ordinary / len(units)
    called = _calls(sample.posterior)
    count, se = int(called.sum()), np.sqrt(units.noise)
    error = np.sqrt(count * max(1 - 1 / each_stands_for, 0))  # of sampling, so none for all rows
    if count < _LEAST_SAMPLED or (count + 2 * error) * each_stands_for <= _LEAST_CALLS:
        return
    shortfall = 1 - np.mean(np.square((units.y - sample.location) / se))
    overstated = shortfall > tuning.CLEARLY * np.sqrt(2 / len(units))
    most = _REGRESSION_IF_OVERSTATED if overstated else _REGRESSION
    if sample.location.var() > most * units.y.var():
        return
    # Calls that the same prior would make about a centre of zero do not rest on its centre.
    about_zero = sample.prior._replace(location=sample.prior.location - sample.location)
    if _calls(training.family.posterior(units, about_zero)).sum() > _OWN_CALLS * count:
        return
    if _rest_on_spike(fitted, sample, called) or _exceed_those_of_nulls(training, sample, called):
        training.warn(
            "shared_bias",
            f"About {count / len(units):.0%} of the units have an s-value under {_LEVEL}, many "
            "only because the prior's centre is not zero. A bias that the units share would do the "
            "same. If effects may be exactly zero, pass null=0 before making a list of them.",
        )


def _rest_on_spike(fitted: FittedPrior, sample: PriorSample, called: Array) -> bool:
    if fitted.coefficients[fitted.model.parts.width].item() > 2 * np.log(_SHARP):
        return False
    slight = np.abs(sample.location) < 2 * _SLIGHT * np.sqrt(sample.units.noise)
    in_spike = sample.posterior.weights[: fitted.spikes].sum(axis=0)
    return bool(np.mean((in_spike * slight)[called]) > _IN_SPIKE)


def _exceed_those_of_nulls(training: Training, sample: PriorSample, called: Array) -> bool:
    units, count, se = sample.units, called.sum(), np.sqrt(sample.units.noise)
    # The further the centre stands out from the noise, the less it looks like a bias.
    shift = np.median(np.abs(sample.location[called]) / se[called])
    excess = _EXCESS * max(shift / _SLIGHT, 1) ** 2
    # Benjamini and Hochberg's calls are about as many or fewer, and usually spare a second fit.
    p_values = np.sort(2 * special.ndtr(-np.abs(units.y) / se))
    passing = np.flatnonzero(p_values <= _LEVEL * np.arange(1, len(units) + 1) / len(units))
    if count <= excess * passing.max(initial=0):
        return False
    few = replace(training, pilot=units, census=replace(training.census, ordinary=len(units)))
    nulls = solve(few, mixture_model(few, Features(()), 0.0, null=0.0))
    posterior = plug_in(few, nulls).on(few.family, *nulls.sample).posterior
    return count > excess * _calls(posterior).sum()


def _calls(posterior: Distribution) -> Array:
    count = len(posterior.mean)
    lfsr = np.minimum(*posterior.tails(np.zeros(count)))
    order = np.argsort(lfsr)
    called = np.empty(count, dtype=bool)
    called[order] = np.cumsum(lfsr[order]) < _LEVEL * np.arange(1, count + 1)
    return called


def warn_of_wrong_side(training: Training, model: PriorModel, sides: str) -> None:
    """For rows that lie on the side of the null that `sides` has ruled out."""
    family, units, below = training.family, training.pilot, sides == "above"
    link, variance = family.working(units)
    z = (link - model.centre - units.offset) / np.sqrt(variance)
    units = units.take(z < -1 if below else z > 1)  # the others' exact tails would only cost time
    if len(units) == 0:
        return
    if family.discrete:  # a count's own mass belongs to the tail
        units = family.response_range(units)[below]
    null = np.zeros((1, len(units))) + model.centre + units.offset
    log_p = family.log_tails(units, null, np.zeros(null.shape))[not below]
    if (log_p < np.log(_FALSE_ALARM / len(training.pilot))).any():
        training.warn(
            "wrong_side",
            f"Some rows lie far {'below' if below else 'above'} the null, which sides={sides!r} "
            "rules out. They are reported as nulls, so their estimates and intervals are wrong. "
            "Use sides='learn', unless you only ask about the one side.",
        )
