"""Estimated variances borrow strength from each other before the effects do, as in limma.

The default method fits them with the gamma family, along the formula's terms. Each posterior of a
precision is then matched to two scaled chi-squares, so the estimate's error is a mixture of two
Student's t. One alone would lose the small chance of a far larger variance, on which false calls
rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.findings import Findings
from cfmodel._base.units import Array, Sums, Term, Units, join_units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.gamma import FAMILY as GAMMA
from cfmodel._methods import anchored
from cfmodel._methods.rule import Rule
from cfmodel._numerics.special import dot
from cfmodel._tables.screen import Screen
from cfmodel._tables.threads import CHUNK_ROWS
from cfmodel._tables.training import (
    LEAST_ROWS,
    MappedSource,
    Source,
    Training,
    prepare_training,
)

_CHECKED_ROWS = 4000
_LOW_TAIL = 0.05
_FALSE_ALARM = 1e-4
_SECOND_ORDER = (
    0.6  # the log of a gamma of shape a has a variance of about 1 / a + _SECOND_ORDER / a²
)


@dataclass(frozen=True)
class Moderation:
    scale: float  # a typical variance, in units of which the others are fitted
    screen: Screen
    rule: Rule
    keeps_tail: bool = False  # fits saved in format 2 have one chi-square

    def __call__(self, units: Units) -> Units:
        """The rows with moderated variances and their total degrees of freedom."""
        return join_units([self._moderated(chunk) for chunk in units.blocks(CHUNK_ROWS)])

    def _moderated(self, units: Units) -> Units:
        assert units.df is not None
        variances = _variances(units, self.scale)
        routes = self.screen.routes(GAMMA, variances)
        rows = (routes.ordinary | routes.vague) & _is_estimated(units)
        noise, df, mixture = units.noise.copy(), units.df.copy(), np.empty((len(units), 2, 3))
        mixture[..., 0], mixture[..., 1], mixture[..., 2] = [1, 0], 1, df[:, None]
        if rows.any():
            precision = self.rule.base(GAMMA, self.screen.regularised(GAMMA, variances.take(rows)))
            noise[rows] = self.scale / precision.mean
            df[rows] = 2 * precision.mean**2 / precision.variance
            if self.keeps_tail:
                mixture[rows] = _bulk_and_tail(precision)
        found = replace(units, noise=noise).with_extra(df=df)
        return found.with_extra(variance_mixture=mixture) if self.keeps_tail else found


def _bulk_and_tail(precision: Mixture) -> Array:
    """The tail is the components that reach well below the others.

    Each part keeps the mean and variance of its log precision, which a distant mode does move.
    """
    weights, shapes = precision.weights, precision.means**2 / precision.variances
    centres = np.log(precision.means / shapes) + special.digamma(shapes)
    spreads = (1 + _SECOND_ORDER / shapes) / shapes
    reach = centres - 3 * np.sqrt(spreads)
    in_tail = np.clip(dot(weights, reach) - reach - 1, 1e-9, 1 - 1e-9)
    laws = []
    for own in (weights * (1 - in_tail), weights * in_tail):
        share = own.sum(axis=0)
        centre = dot(own, centres) / share
        spread = dot(own, spreads + np.square(centres - centre)) / share
        shape = (1 + np.sqrt(1 + 4 * _SECOND_ORDER * spread)) / (2 * spread)
        laws.append(
            [share, precision.mean * np.exp(special.digamma(shape) - centre) / shape, 2 * shape]
        )
    return np.transpose(laws, (2, 0, 1))


def _fit_moderation(
    source: Source, terms: tuple[Term, ...], seed: int, warn: Findings
) -> tuple[Moderation | None, bool]:
    """The moderation, if enough variances are estimates, and whether it converged."""
    sample = source.sample(
        lambda units: _is_estimated(units) & (units.noise > 0), _CHECKED_ROWS, seed
    )
    if len(sample) < LEAST_ROWS:
        return None, True
    assert sample.df is not None
    scale, width = float(np.median(sample.noise)), sample.x.shape[1]
    if np.ptp(np.log(sample.df)) > 1e-9:  # the variance of a mean falls as its sample grows
        terms = (*terms, Term("s(log(df))", "smooth", (width,), ("log(df)",)))
    training = prepare_training(
        MappedSource(source, lambda u: _variances(u, scale)), GAMMA, terms, seed
    )
    rule, report = anchored.fit(training)
    if zeros := source.total(lambda u: (np.sum(_is_estimated(u) & (u.noise == 0)),))[0]:
        warn(
            "zero_variance",
            f"{zeros:,} estimated {'variance is' if zeros == 1 else 'variances are'} exactly zero, "
            "which comes from ties or rounding. Such rows are given the variance that is typical "
            "at their covariates.",
        )
    if _vary_too_little(training, rule, sum(effect.edf for effect in report.effects)):
        warn(
            "already_moderated",
            "The variances vary less than estimates on these degrees of freedom would, so "
            "moderating them overstates their precision. If they are moderated or pooled already, "
            "as limma's are, pass moderated=True. Otherwise check the formula's df part.",
        )
    return Moderation(scale, training.screen, rule, True), report.converged


def _is_estimated(units: Units) -> Array:
    assert units.df is not None
    return np.isfinite(units.df) & np.isfinite(units.noise)


def _variances(units: Units, scale: float) -> Units:
    """The variances as gamma responses, with log df as a last column. Known ones say nothing."""
    assert units.df is not None
    estimated = _is_estimated(units)
    x = np.column_stack([units.x, np.log(np.where(estimated, units.df, 1))])
    return Units(np.where(estimated, units.noise / scale, 1), np.where(estimated, units.df, 0), x)


def _vary_too_little(training: Training, rule: Rule, edf: float) -> bool:
    """Whether the variances scatter less than chance alone would make them, overall or downward.

    Moderated ones may scatter enough overall, but they have a floor.
    """
    units = training.thinned(_CHECKED_ROWS)
    prior, count, half = rule.prior(GAMMA, units), len(units), units.noise / 2
    assert prior is not None
    ratio = units.y / GAMMA.prior_distribution(prior).quantile(np.full(count, 0.5))
    level = special.gammainc(half, half * ratio)
    scores = special.ndtri(np.clip(level, 1e-12, 1 - 1e-12))
    overall = special.chdtr(max(count - edf - 1, 1), scores @ scores)
    # Half of the true variances are below the prior's median, whatever its shape.
    downward = special.bdtr(np.sum(level < _LOW_TAIL), count, _LOW_TAIL / 2)
    return bool(min(overall, downward) < _FALSE_ALARM)


@dataclass(frozen=True)
class WithSingles:
    """A moderation that also gives a variance to each group of one, whose df is 0.

    That is the typical variance of the smallest groups that have any, times their size, which is
    taken to be df + 1.
    """

    moderation: Callable[[Units], Units]
    least_df: float

    def __call__(self, units: Units) -> Units:
        if not (single := is_single(units)).any():
            return self.moderation(units)
        # A variance of zero says nothing, so moderation makes it the typical one.
        tied = replace(units, noise=np.where(single, 0, units.noise))
        df = np.where(single, self.least_df, units.extra["df"])
        found = self.moderation(tied.with_extra(df=df))
        return replace(found, noise=np.where(single, self.least_df + 1, 1) * found.noise)


def is_single(units: Units) -> Array:
    return np.isnan(units.extra["df"])


class ModerationStep(NamedTuple):
    moderation: Callable[[Units], Units] | None = None
    converged: bool = True
    advice: tuple[str, ...] = ()


def moderate(
    source: Source, terms: tuple[Term, ...], seed: int, warn: Findings, *, fit: bool
) -> ModerationStep:
    """The first step of a fit whose variances are estimates. Without `fit` they stay as given."""
    moderation, converged = _fit_moderation(source, terms, seed, warn) if fit else (None, True)
    singles, least_df = _survey_singles(source)
    if not moderation:
        if singles:
            warn("no_variance", _describe_singles(singles, moderated=False))
        return ModerationStep()
    advice = (_describe_singles(singles, moderated=True),) if singles else ()
    return ModerationStep(WithSingles(moderation, least_df), converged, advice)


def _survey_singles(source: Source) -> tuple[int, float]:
    """How many groups of one there are, and the fewest degrees of freedom of any other row."""
    count, least = source.total(_count_and_least_df)
    return count, min(least)


def _describe_singles(count: int, moderated: bool) -> str:
    fate = (
        "Each was given the variance that is typical of one observation."
        if moderated
        else "No variances were modelled here, so each gets its prior. Give them a pooled variance."
    )
    return f"{count:,} {'row has' if count == 1 else 'rows have'} no variance and a df of 0. {fate}"


def _count_and_least_df(units: Units) -> Sums:
    df = units.extra["df"][(units.noise > 0) & (units.noise < np.inf)]
    return int(is_single(units).sum()), [float(df.min(initial=np.inf))]  # lists add by joining
