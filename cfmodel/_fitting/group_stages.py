"""Fit a model with groups in stages, which decide whether the groups act on the spread."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from cfmodel._base.units import Array, Units, add_sums
from cfmodel._families.base import Family
from cfmodel._fitting.coefficient_prior import Penalty
from cfmodel._fitting.likelihood import Chunk, in_chunks, on_chunks
from cfmodel._fitting.newton import Optimum, first_point, maximise
from cfmodel._fitting.objective import Iterate, RowPass, objective
from cfmodel._prior.evidence import Evidence
from cfmodel._prior.model import PriorModel
from cfmodel._regression.groups import GroupBlock
from cfmodel._regression.penalty import RidgePenalty
from cfmodel._tables.screen import level_medians
from cfmodel._tuning import prior as tuning

_RUNAWAY = 10.0  # a sound fit's sd is within about twice the spread of its effects


def fit_with_groups(
    family: Family, model: PriorModel, units: Units, new_penalty: Callable[[PriorModel], Penalty]
) -> tuple[Optimum, list[Chunk]]:
    found, chunks = _in_stages(family, model, units, new_penalty)
    return found._replace(converged=found.converged and not _has_run_away(found)), chunks


def _has_run_away(found: Optimum) -> bool:
    """Whether a term's sd is far beyond the spread of its own effects.

    Its effects and the intercept can then drift apart at no cost, so a small gain proves nothing.
    """
    penalty, parts = found.point.penalty, found.point.penalty.model.parts
    for ridges, part in ((penalty.centre, parts.centre), (penalty.shape, parts.shape)):
        effects = found.coefficients[part][len(ridges.fixed) :]
        sds = ridges.sds[len(ridges.members) :]
        for owner in ridges.owners:
            sd = sds[[each == owner for each in ridges.owners]].min()  # a map has two
            if not sd < _RUNAWAY * (effects[ridges.levels_of(owner)].std() + 1):
                return True
    return False


def _in_stages(
    family: Family, model: PriorModel, units: Units, new_penalty: Callable[[PriorModel], Penalty]
) -> tuple[Optimum, list[Chunk]]:
    chunks = in_chunks(model, units)
    rows, penalty = partial(on_chunks, family, model, chunks), new_penalty(model)
    if not model.free_location:
        found = _odds_before_sizes(family, rows, penalty, chunks)
        return _with_rates(found, found.point.penalty.shape), chunks
    found = _groups_before_tails(family, rows, penalty, chunks, new_penalty)
    found = _with_rates(found, found.point.penalty.centre)
    if not (model.is_mixture and _spreads_differ(family, found, chunks)):
        return found, chunks
    model = replace(found.point.penalty.model, grouped_shape=True)
    chunks = in_chunks(model, units)
    rows = partial(on_chunks, family, model, chunks)
    return _maximise(rows, _extended(rows, new_penalty(model), found)), chunks


def _with_rates(found: Optimum, tuned: RidgePenalty) -> Optimum:
    """With the series' rates in the model, which needs them at new times."""
    if not any(group.series for group in tuned.groups):
        return found
    penalty = found.point.penalty
    model = replace(penalty.model, features=replace(penalty.model.features, groups=tuned.groups))
    return found._replace(point=replace(found.point, penalty=replace(penalty, model=model)))


def _maximise(rows: RowPass, start: Iterate) -> Optimum:
    """The variances of units and of groups trade off slowly, so the tolerance is a fine one.

    With groups in the shape the curvature is a rough one, and the last little gains come slowly.
    """
    model = start.penalty.model
    tolerance = tuning.TOLERANCE * max(model.features.level_count, 300)
    return maximise(rows, start, tolerance / (1 if model.grouped_shape else 10), tuning.MOST_STEPS)


def _groups_before_tails(
    family: Family,
    rows: RowPass,
    penalty: Penalty,
    chunks: list[Chunk],
    new_penalty: Callable[[PriorModel], Penalty],
) -> Optimum:
    """A small group that lies far out could pass for a few outliers, and the groups look alike.

    So the groups keep the variance that a textbook mixed model gives them, unless it is clearly
    too large.
    """
    model, plain = penalty.model, penalty.centre.of_plain_groups
    if not (model.is_mixture and plain.any()):
        return _maximise(rows, _from_raw_estimates(family, rows, penalty, chunks))
    textbook = model.with_one_component()
    its_rows = partial(on_chunks, family, textbook, chunks)
    first = _maximise(
        its_rows, _from_raw_estimates(family, its_rows, new_penalty(textbook), chunks)
    )
    start, centre = penalty.start, first.point.penalty.centre
    start[: model.parts.spread.stop] = first.coefficients
    penalty = replace(penalty, centre=replace(centre, floors=centre.sds * plain))
    error = first.point.centre_error
    del first  # its sparse factors are large
    found = _maximise(rows, objective(rows, penalty, start, error))
    point, centre = found.point, found.point.penalty.centre
    error = point.centre_error
    quadratic_form, edf = centre.penalties_and_edf(error, error.solve(point.targets()[0]))
    refuted = plain & (edf - quadratic_form > tuning.CLEARLY * np.sqrt(2 * edf))
    if not refuted.any():
        return found
    penalty = replace(point.penalty, centre=replace(centre, floors=centre.floors * ~refuted))
    return _maximise(rows, objective(rows, penalty, found.coefficients, point.centre_error))


def _from_raw_estimates(
    family: Family, rows: RowPass, penalty: Penalty, chunks: list[Chunk]
) -> Iterate:
    """A start with the effects that a normal mixed model gives the raw estimates' links.

    From effects of zero, a gamma or a beta would explain a group that lies far out by a wider τ.
    """
    model, own = penalty.model, penalty.model.parts.location_levels
    raw, sums = [], []
    for units, designs in chunks:
        link, variance = family.working(units)
        root = 1 / np.sqrt(1 + variance / model.scale**2)  # of the weights
        values = (link - units.offset - model.centre) / model.scale
        raw.append((root, values))
        sums.append((designs.centre.scaled(root).gram(), designs.centre.sums(root**2 * values)))
    (root, values), (information, target) = np.hstack(raw), reduce(add_sums, sums)
    centre = penalty.centre
    centre = replace(centre, sds=np.maximum(centre.sds, centre.tuned(information, target).sds))
    error = centre.error(information)
    solution = error.solve(target)
    residuals = values - np.hstack([designs.centre.predict(solution) for _, designs in chunks])
    x, groups = np.vstack([units.x for units, _ in chunks]), list(centre.groups)
    for number, group in enumerate(groups):
        if group.is_plain and group.slope is None:
            codes, effects = group.codes(x), solution[own][centre.levels_of(("location", number))]
            groups[number] = _with_widths(group, codes, residuals + effects[codes], root)
    if any(group.widths is not None for group in groups):
        centre = replace(centre, groups=tuple(groups))
        error = centre.error(information)
    penalty, start = replace(penalty, centre=centre), penalty.start
    start[own] = error.solve(target)[own]
    # τ starts from what the groups leave, which may be a small part of the data's scale.
    start[model.parts.spread.start] = np.log(np.clip(np.mean((root * residuals) ** 2), 1e-4, 1))
    return objective(rows, penalty, start, error if penalty.weak else None)


def _with_widths(group: GroupBlock, codes: Array, departures: Array, root: Array) -> GroupBlock:
    """A level whose rows agree in lying far out gets an sd about as large as its effect.

    Under one normal it would either end the pooling of all the others, or pass for a few outliers.
    """
    distances = np.abs(
        level_medians(codes, (departures - np.median(departures)) * root, len(group))
    )
    excess = np.fmax(distances - tuning.FAR_LEVEL, 0)
    return replace(group, widths=np.hypot(1, 2 * excess)) if excess.any() else group


def _odds_before_sizes(
    family: Family, rows: RowPass, penalty: Penalty, chunks: list[Chunk]
) -> Optimum:
    """A group of nulls looks like one of tiny effects, but only those would be given a sign."""
    start = penalty.shape
    of_size, of_odds = (start.of_groups(name) for name in ("spread", "odds"))
    shape = replace(start, sds=np.where(of_size, tuning.NEGLIGIBLE, start.sds), held=of_size)
    found = _maximise(rows, first_point(rows, replace(penalty, shape=shape)))
    if not _spreads_differ(family, found, chunks):
        return found
    sds = np.where(of_size, start.sds, found.point.penalty.shape.sds)
    penalty = replace(penalty, shape=replace(found.point.penalty.shape, sds=sds, held=of_odds))
    return _maximise(rows, objective(rows, penalty, found.coefficients, None))


def _spreads_differ(family: Family, found: Optimum, chunks: list[Chunk]) -> bool:
    """Score tests: whether units of one group clearly resemble each other in t, or else in η."""
    model, error = found.point.penalty.model, found.point.centre_error
    columns = []
    for units, designs in chunks:
        shared, own = error.variance_parts(designs.centre) if model.free_location else (None, 0.0)
        variance = own if shared is None else shared + own
        at = model.predictors(found.coefficients, designs)
        evidence = Evidence(family, model, at, units, shared)
        leverage = np.minimum(variance * evidence.information, 1)
        scores = evidence.scores
        columns.append([scores["spread"][0], scores["odds"][0], evidence.prior_share, leverage])
    in_spread, in_odds, kept, leverage = np.hstack(columns)
    members = sparse.vstack([designs.centre.levels for _, designs in chunks]).sign().power(2).T
    correlated = partial(_correlated, members, model.features.level_starts[:-1])
    if correlated(in_spread + kept * leverage / 2, kept * leverage):
        return True
    # A spike around a fitted m can hold whole groups, whose scores in t are then nil.
    in_odds -= in_odds.mean()
    bias = np.sqrt(2) * np.abs(in_odds) * leverage / np.maximum(1 - leverage, leverage)
    return model.free_location and correlated(in_odds, bias)


def _correlated(members: Any, starts: Array, scores: Array, bias: Array) -> bool:
    """Whether, for some grouping term, Σ sᵢ sⱼ over pairs in one group is clearly above its mean.

    That mean is Σ bᵢ bⱼ / 2 and not zero, since fitting m correlates the residuals of a group.
    """

    def over_pairs(values: Array) -> Array:
        return np.add.reduceat(np.square(members @ values) - members @ np.square(values), starts)

    statistic = over_pairs(scores) - over_pairs(bias) / 2
    sd = np.sqrt(2 * np.maximum(over_pairs(np.square(scores)), 0))
    return bool((statistic > tuning.CLEARLY * sd + 1e-9).any())


def _extended(rows: RowPass, penalty: Penalty, found: Optimum) -> Iterate:
    """The fit so far, with groups in the shape too. What they do to m is not traded for that."""
    centre = found.point.penalty.centre
    centre = replace(centre, held=centre.of_groups("location"), holds_rates=True)
    # The shape starts afresh, as its tails have stood in for the groups.
    coefficients, own = penalty.start, penalty.model.parts.centre
    coefficients[own] = found.coefficients[own]
    penalty = replace(penalty, centre=centre, shape=replace(penalty.shape, holds_rates=True))
    return objective(rows, penalty, coefficients, found.point.centre_error)
