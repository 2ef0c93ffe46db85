"""Signs that a long table is not what the model takes it for. None of them changes the fit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._base.across import Across
from cfmodel._base.findings import Findings
from cfmodel._base.units import Array
from cfmodel._conditions.fitting.fit import LearntPrior
from cfmodel._conditions.fitting.regressions import UnitSample
from cfmodel._conditions.likelihood import Estimates
from cfmodel._conditions.posterior import JointPosterior
from cfmodel._conditions.prior import JointPrior
from cfmodel._formula.text import describe_twins, find_twins, fold
from cfmodel._tables import Table
from cfmodel._tables.long import UnitKey

_FALSE_ALARM = 1e-4
_DEPENDENT = 1e-5  # an eigenvalue of the estimates' correlations
_SLACK = 0.85  # stated variances are often this far out, to no harm
# Correlated estimates: their p-value, their least correlation, and the variance of z beyond which
# there is too little shrinkage for it to matter.
_CORRELATED, _LEAST_CORRELATION, _PRECISE = 0.01, 0.15, 10.0
# Borrowed calls: their least number, how many times the condition's own, and the units examined.
_LEAST_CALLS, _BORROWED, _EXAMINED = 20, 10, 250


def of_labels(table: Table, across: Across, observed: Array, warn: Findings) -> None:
    """`observed` marks the conditions that each unit of a sample has; shape (n, conditions)."""
    for twins in find_twins(across.labels)[:1]:
        warn(
            "twin_labels",
            f"{across.condition} has {describe_twins(*twins)}, and they were fitted as two "
            "conditions. If they are one, spell them alike.",
        )
    if observed.all():
        return
    if not table.lazy and (split := _split_units(UnitKey.of(table.frame, across))):
        warn(
            "twin_labels",
            f"{across.unit} has {describe_twins(*split)}, and they were fitted as two units. If "
            "they are one, spell all such labels alike.",
        )
    elif len(alone := np.flatnonzero(~observed[observed.sum(axis=1) > 1].any(axis=0))):
        warn(
            "unshared_condition",
            f"No {across.unit} in {across.named(alone)} is in any other, so nothing is shared "
            f"there. Check that {across.unit} is written in one way throughout.",
        )


def _split_units(key: UnitKey) -> tuple[object, object] | None:
    """Two labels that read alike. If most such meet in some condition, they are meant to differ."""
    if pd.api.types.is_numeric_dtype(key.labels):
        return None
    known = (key.units >= 0) & (key.conditions >= 0)
    units, size = key.units[known], len(key.across.labels)
    readings = pd.factorize(np.array([*map(fold, key.labels.tolist())], dtype=object))[0]
    if len(twins := np.flatnonzero(np.bincount(readings) > 1)) == 0:
        return None
    cells = pd.Series(readings[units] * size + key.conditions[known])
    split = np.setdiff1d(twins, cells[cells.duplicated()] // size)
    if 2 * len(split) < len(twins):
        return None
    return tuple(key.labels[readings == split[0]].tolist()[:2])


def of_fit(sample: UnitSample, learnt: LearntPrior, across: Across, warn: Findings) -> None:
    independent = sample.correlation is None and not learnt.prior.has_null  # taken so, not stated
    residuals = sample.estimates.centred(learnt.prior.centre(sample.covariates))
    edf = learnt.centres.penalty.edf(learnt.centres.error) if learnt.centres else 0.0
    if len(places := _overstated(residuals, edf / len(across.labels))):
        warn(
            "overstated_noise",
            f"The estimates in {across.named(places)} vary less than their stated noise alone "
            "would make them, so they are shrunk too far. Check that the noise part is a variance.",
        )
    if len(places := _dependent(sample.estimates, sample.median_se)):
        warn(
            "dependent_conditions",
            f"Of {across.named(places)}, one is a sum or a difference of the others, so the fit "
            "counts the same noise twice and is too sure. Remove it: contrast() gives differences.",
        )
    elif independent and (found := _correlated_pair(residuals)):
        first, second, correlation = found
        warn(
            "correlated_noise",
            f"The estimates in {across.named([first])} and {across.labels[second]!r} "
            f"{'agree' if correlation > 0 else 'oppose each other'} more closely than chance "
            f"allows (a correlation of {correlation:.2f}). The fit takes all of that for shared "
            "effects, and is too sure if they share subjects or a control, and so their noise. "
            "Give correlation=: 0 for separate samples, or else as measured in A/A tests or from "
            "the raw data.",
        )
    if learnt.prior.has_null and (calls := _borrowed_calls(sample, learnt.prior)):
        warn(
            "borrowed_calls",
            f"The calls in {across.named(list(calls))} rest on the other conditions: there are "
            f"about {sum(calls.values()):,}, and next to none from the estimates there alone. They "
            "may be small real effects, or samples that differ by chance along the others' "
            "response, and no table can tell which. Confirm them in new samples, or count only "
            "effects beyond a threshold.",
        )


def _overstated(residuals: Estimates, edf: float) -> Array:
    """The conditions that vary less than their noise alone would. Each centre used `edf`."""
    squares, df = np.square(residuals.z).sum(axis=1), residuals.observed.sum(axis=1) - edf
    chance = np.where(df >= 10, special.chdtr(df.clip(1), squares / _SLACK), 1)
    return np.flatnonzero(chance * len(chance) < _FALSE_ALARM)


def _correlated_pair(residuals: Estimates) -> tuple[int, int, float] | None:
    """The most clearly correlated two, if they or all the pairs together are beyond chance."""
    observed = residuals.observed * 1.0
    # A wild estimate counts as a large one.
    sizes = np.nanmedian(np.where(residuals.observed, np.abs(residuals.z), np.nan), axis=1)
    z = residuals.z.clip(-5 * sizes[:, None], 5 * sizes[:, None])
    counts, squares, cross = observed @ observed.T, np.square(z) @ observed.T, z @ z.T
    correlations = np.triu(cross / np.sqrt(squares * squares.T + 1e-300), 1)
    statistics, pairs = counts * correlations**2, max(np.count_nonzero(correlations), 1)
    chance = min(
        special.chdtrc(pairs, statistics.sum()), pairs * special.chdtrc(1, statistics.max())
    )
    least = (squares + squares.T) / 2 - np.hypot((squares - squares.T) / 2, cross)  # eigenvalue
    statistics *= (np.abs(correlations) > _LEAST_CORRELATION) & (least < _PRECISE * counts)
    if chance > _CORRELATED or not statistics.any():
        return None
    first, second = map(int, np.unravel_index(statistics.argmax(), statistics.shape))
    return first, second, float(correlations[first, second])


def _dependent(estimates: Estimates, median_se: Array) -> Array:
    """Conditions of which one is a sum of the others in every unit. Mere copies do no harm."""
    y = (estimates.y / median_se[:, None])[
        :, estimates.observed.all(axis=0) & estimates.y.any(axis=0)
    ]
    y = y / np.abs(y).max(axis=0, initial=0)
    if y.shape[1] < 2 * len(y) or not y.any(axis=1).all():
        return np.zeros(0, dtype=int)
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    products = y @ y.T
    own = np.flatnonzero(~np.tril(np.abs(products) > 1 - _DEPENDENT, -1).any(axis=1))
    values, vectors = np.linalg.eigh(products[np.ix_(own, own)])
    return own[(np.abs(vectors[:, 0]) > 0.02) & (values[0] < _DEPENDENT)]


def _borrowed_calls(sample: UnitSample, prior: JointPrior) -> dict[int, int]:
    """The calls at s < 0.05 of each condition that has far fewer alone, even at an FDR of 0.1."""
    z, observed = sample.estimates.centred(prior.origin).z, sample.estimates.observed
    alone = []
    for own, rows in zip(z, observed, strict=True):
        order = np.argsort(-np.abs(own))
        passed = (counts := (sample.weights * rows)[order].cumsum()) * 0.1 / counts[-1]
        alone.append(counts[2 * special.ndtr(-np.abs(own[order])) <= passed].max(initial=0))
    # Only a unit with some effect can lend one, so the others need no posterior.
    real = (1 - np.exp(prior.log_weights(sample.covariates)[0])) @ sample.weights
    needed = np.maximum(_BORROWED * (np.array(alone) + 1), _LEAST_CALLS)
    if len(suspects := np.flatnonzero(needed < real)) == 0:
        return {}
    order = np.argsort(-np.square(z).sum(axis=0))
    order = order[sample.weights[order].cumsum() <= real]
    some = sample.take(order[:: (step := 1 + len(order) // _EXAMINED)])
    conditions, units = suspects.repeat(len(some)), np.tile(np.arange(len(some)), len(suspects))
    effects = JointPosterior(prior, some.estimates, some.covariates).marginals(conditions, units)
    lfsr, found = np.minimum(*effects.tails(np.full(len(units), prior.origin))), {}
    for r, own in zip(suspects.tolist(), lfsr.reshape(len(suspects), -1), strict=True):
        weights = (step * some.weights * some.estimates.observed[r])[order := np.argsort(own)]
        calls = weights[(own[order] * weights).cumsum() < 0.05 * weights.cumsum()].sum()
        if calls > needed[r]:
            found[r] = int(float(f"{calls:.2g}"))
    return found
