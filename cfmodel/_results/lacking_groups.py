"""Notice sums over groups that really differ, where the model takes them to be alike.

A unit's score is the slope of its log likelihood in its prior's centre. If the model holds, the
scores are independent with mean zero, so their products within a group average zero. That is the
score test for a random effect, and the same products estimate the effect's variance. The
formula's own score test, on a sample and with a χ² for each function, would miss many small groups.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Prior
from cfmodel._methods.fit import Fit
from cfmodel._numerics.special import dot, normalise
from cfmodel._tables.threads import CHUNK_ROWS
from cfmodel._targets.grouping import Batch
from cfmodel._targets.totals import Totals

_CHANCE = 1e-3  # of a warning where the model holds, at most
_NOTABLE = 0.5  # this much more variance than is stated takes a 95% interval to 89%
_ORDERS = 9


def lacking_groups(fit: Fit, totals: Totals) -> str | None:
    """A warning, if the groups differ by enough to spoil their totals' intervals."""
    grouping, size = totals.grouping, len(totals.grouping.labels)
    if not 1 < size < grouping.table.n_rows or grouping.table.design.across:
        return None
    # Weights may pick units by their responses, which would bias the scores, so all rows count.
    sums = grouping.total(partial(_score_sums, fit, size), "Checking", weighted=False)
    if sums is None or not (variance := _variance_between(sums, 0.0)):
        return None
    terms = grouping.table.design.terms
    columns = [term.columns[0] for term in terms if term.kind == "groups" and not term.columns[1:]]
    of_batch = partial(_GroupProfile.of, fit, size, np.sqrt(variance), columns)
    profile = grouping.total(of_batch, "Checking")
    stated, shared = totals.variances
    if profile is None or not (uncertain := stated > 0).any() or profile.sorts_by_response:
        return None
    missed = np.mean(profile.shift[uncertain] ** 2 / stated[uncertain])
    allowed = np.mean(shared[uncertain] / stated[uncertain])
    # New rows of one group share the error in its fitted effect, which the intervals count.
    if missed > _NOTABLE:
        missed *= _variance_between(sums, variance * allowed / missed) / variance
    if not missed > _NOTABLE:
        return None
    return _message(fit, grouping.labels.name, np.sqrt(1 + missed), profile.in_formula)


def _message(fit: Fit, name: Any, factor: float, in_formula: bool) -> str:
    subject, variable = (name, name) if isinstance(name, str) else ("by", "group")
    cure = f"Put that grouping in the formula, as in s({variable}, bs='re')"
    if fit.method != "anchored":
        cure += ", with the default method"
    option = "center" if fit.rule.null is None else "null"
    fixed = fit.rule.null is not None or "Intercept" not in fit.report.labels
    if in_formula and fixed:
        cure = (
            f"That grouping is in the formula, but {option}= fixes the centre, so it cannot move "
            f"a level's units together. For their sum or average, fit again without {option}="
        )
    elif in_formula:
        cure = "That grouping is in the formula, so some levels lie further out than normal effects"
    elif fixed:
        cure += f", and leave out {option}=, which fixes the centre"
    return (
        f"The levels of {subject} differ by more than the model allows for, so they are drawn too "
        f"close together, and their errors are about {factor:.1f} times the stated ones. {cure}. "
        "If the levels were chosen by the responses, as winners are, keep the model as it is."
    )


def _variance_between(sums: Array, allowed: float) -> float:
    """Of the groups' centres, beyond `allowed`; zero unless the scores plainly show it."""
    count, first, second, fourth = sums  # of each group's scores, to the powers 0, 1, 2 and 4
    several = count > 1
    pairs = (second**2 - fourth)[several]  # the products of two units' information
    if np.count_nonzero(count) < 2 or not pairs.sum() > 0:
        return 0.0
    apart = (first - second * first.sum() / second.sum())[several]
    weights, own = 1 / count[several], second[several]
    excess = weights @ (apart**2 - own - allowed * pairs)
    # Satterthwaite's χ², for a weighted sum of the groups' squares.
    parts = weights * np.sqrt(np.maximum(pairs, 0)) * (1 + allowed * own)
    df, unit = parts.sum() ** 2 / (parts @ parts), parts @ parts / parts.sum()
    if excess <= 0 or special.chdtrc(df, df + excess / unit) > _CHANCE:
        return 0.0
    return float(excess / (weights @ pairs))


def _with_priors(fit: Fit, batch: Batch) -> Iterator[tuple[Array, Units, Prior]]:
    """The places of the rows that the prior shrinks, those rows, and their prior."""
    family, units = fit.family, fit.prepared(batch.units)
    ordinary = np.flatnonzero(fit.screen.routes(family, units).ordinary)
    for first in range(0, len(ordinary), CHUNK_ROWS):
        rows = ordinary[first : first + CHUNK_ROWS]
        own = fit.screen.regularised(family, units.take(rows))
        if (prior := fit.rule.prior(family, own)) is not None:
            yield rows, own, prior


def _score_sums(fit: Fit, size: int, batch: Batch) -> Array:
    sums = np.zeros((4, size))
    for rows, units, prior in _with_priors(fit, batch):
        slopes = fit.family.derivatives(units, prior.location, prior.spread)
        score = dot(normalise(slopes.loglik + prior.log_weight)[0], slopes.location)
        score *= fit.screen.scale  # so that no power overflows
        for total, power in zip(sums, (0, 1, 2, 4), strict=True):
            np.add.at(total, batch.codes[rows], score**power)
    return sums


@dataclass(frozen=True)
class _GroupProfile:
    shift: Array  # of each total, if its units' centres were one sd of the groups' higher
    # For each group: in each order by which users pick units, then in each grouping term's codes.
    least: Array
    most: Array

    @classmethod
    def of(cls, fit: Fit, size: int, sd: float, columns: list[int], batch: Batch) -> _GroupProfile:
        family, step = fit.family, sd * fit.screen.scale
        shift, least, most = np.zeros(size), *np.full((2, size, _ORDERS + len(columns)), np.nan)
        for rows, units, prior in _with_priors(fit, batch):
            low, high = (
                family.report(family.posterior(units, prior._replace(location=location))).mean
                for location in (prior.location - step / 2, prior.location + step / 2)
            )
            codes = batch.codes[rows]
            orders = np.c_[_orders(fit, batch.units.take(rows)), units.x[:, columns]]
            np.add.at(shift, codes, batch.weights[rows] * (high - low))
            np.fmin.at(least, codes, orders)
            np.fmax.at(most, codes, orders)
        return cls(shift, least.T, most.T)

    def __add__(self, other: Any) -> _GroupProfile:
        ends = np.fmin(self.least, other.least), np.fmax(self.most, other.most)
        return _GroupProfile(self.shift + other.shift, *ends)

    @property
    def in_formula(self) -> bool:
        """Whether the groups are the levels of one of the formula's terms."""
        known = ~np.isnan(self.least).all(axis=0)
        least, most = self.least[_ORDERS:, known], self.most[_ORDERS:, known]
        constant = least[(least == most).all(axis=1)]
        return any(len(np.unique(codes)) == len(codes) for codes in constant)

    @property
    def sorts_by_response(self) -> bool:
        """Whether the groups are bands in one of the orders. Their totals are right as they are."""
        for least, most in zip(self.least[:_ORDERS], self.most[:_ORDERS], strict=True):
            known = np.flatnonzero(~np.isnan(least))
            order = known[np.argsort(least[known])]
            if len(order) > 1 and (most[order[:-1]] < least[order[1:]]).all():
                return True
        return False


def _orders(fit: Fit, units: Units) -> Array:
    """Raw and shrunken estimates, z-scores and sign rates, with and without their signs."""
    origin, posterior = fit.rule.nulls(units), fit.distribution(units)
    raw, mean = fit.family.estimate(units) - origin, posterior.mean - origin
    if not fit.family.link.signed:
        return np.column_stack([raw, mean, units.y, *np.full((_ORDERS - 3, len(units)), np.nan)])
    below, above = posterior.tails(origin)
    with np.errstate(divide="ignore", invalid="ignore"):
        signed = [raw, mean, raw / np.sqrt(units.noise)]
        signed.append(np.sign(below - above) * np.log(np.minimum(below, above)))
    return np.column_stack([*signed, *np.abs(signed), posterior.atom(origin)])
