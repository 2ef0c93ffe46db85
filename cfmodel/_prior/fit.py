"""Fit a model: on a few rows, then on the pilot, and then on all the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Sums, Units, add_sums
from cfmodel._families.base import Family
from cfmodel._prior import defaults
from cfmodel._prior.evidence import Evidence
from cfmodel._prior.features import Features
from cfmodel._prior.model import Designs, Model
from cfmodel._prior.newton import Optimum, maximise
from cfmodel._prior.normal import Normal
from cfmodel._prior.objective import Point, Rows, objective
from cfmodel._prior.penalty import Penalty, initial_penalty
from cfmodel._prior.totals import Totals, totals
from cfmodel._prior.weak_prior import WeakPrior
from cfmodel._tables.threads import map_in_order
from cfmodel._tables.training import CHUNK_ROWS, Training

Chunk = tuple[Units, Designs]


class Solution(NamedTuple):
    coefficients: Array
    point: Point  # within a short step of them
    converged: bool
    chunks: list[Chunk]  # the pilot, or with groups all the rows
    sample: Chunk  # the thinned pilot, for checks that need only a few rows

    @property
    def model(self) -> Model:
        return self.point.penalty.model


def mixture_model(
    training: Training, features: Features, centre: float | None = None, *, point_mass: bool = False
) -> Model:
    """The default's model, around a fixed `centre` on the link scale or an estimated one."""
    screen, free = training.screen, centre is None
    centre = screen.centre if centre is None else centre
    return Model(
        features,
        features.shape_rows() if free else features.shape_rows(np.inf),
        centre,
        float(np.hypot(screen.scale, centre - screen.centre)),
        free,
        "point" if point_mass else "narrow",
        defaults.LADDER_RATIO**defaults.LADDER_POWERS,
        defaults.SLAB_SDS,
        skewed=free and training.family.link.signed,
        grouped_shape=not free and bool(features.groups),
    )


def conjugate_model(training: Training, features: Features) -> Model:
    """One component, with one spread for all units."""
    screen, intercept = training.screen, np.zeros(1, dtype=int)
    return Model(
        features, intercept, screen.centre, screen.scale, True, None, np.ones(1), np.zeros(0), False
    )


def solve(training: Training, model: Model, *, penalised: bool = True) -> Solution:
    family, pilot, count = training.family, training.pilot, training.census.ordinary
    informative = count * family.informative_rows(pilot) / len(pilot)
    (sample,) = in_chunks(model, training.thinned(defaults.SAMPLE_ROWS))

    def new_penalty(model: Model) -> Penalty:
        weak = WeakPrior.of(model, family, sample[0], sample[1].shape.dense) if penalised else None
        return initial_penalty(model, weak, informative)

    # A sample says little about a group, so a model with groups is fitted to all the rows at once.
    everything = training.all_rows() if model.features.groups else pilot
    chunks = in_chunks(model, everything)
    rows, penalty = partial(on_chunks, family, model, chunks), new_penalty(model)
    if model.features.groups and not model.free_location:
        return Solution(*_odds_before_sizes(family, rows, penalty, chunks), chunks, sample)
    if model.features.groups:
        found = _maximise_with_groups(rows, _first_point(rows, penalty))
        if model.is_mixture and not model.grouped_shape and _spreads_differ(family, found, chunks):
            model = replace(model, grouped_shape=True)
            chunks, (sample,) = in_chunks(model, everything), in_chunks(model, sample[0])
            rows = partial(on_chunks, family, model, chunks)
            found = _maximise_with_groups(rows, _extended(rows, new_penalty(model), found))
        return Solution(*found, chunks, sample)
    # A small table's objective has flat valleys, in which a small gain is no sign of the top.
    # A large one's is nearly quadratic, so its last step gains almost all that is left.
    samples = len(pilot) / defaults.SAMPLE_ROWS
    tolerance = defaults.TOLERANCE * float(np.interp(samples, [0.1, 1, 4, 10], [0.1, 1, 1, 4]))
    tolerance = tolerance if penalised else defaults.EXACT_TOLERANCE
    start = _warmed_up(training, penalty, sample, rows)
    warmed = len(pilot) > defaults.WARM_UP_GROWTH * _first_sample(model)
    found = maximise(rows, start, tolerance * len(pilot), defaults.MOST_STEPS, near=warmed)
    if not training.pilot_is_whole:
        rows = partial(_on_all_rows, training, model)
        start = _from_pilot(training, rows, found)
        found = maximise(rows, start, defaults.TOLERANCE * count, defaults.MOST_PASSES, near=True)
    return Solution(*found, chunks, sample)


def in_chunks(model: Model, units: Units) -> list[Chunk]:
    """Long chunks, whose arithmetic threads can share without waiting on each other."""
    count = 1 if len(units) <= 2 * CHUNK_ROWS else 2 * -(-len(units) // (6 * CHUNK_ROWS))
    size = max(-(-len(units) // count), model.features.level_count)
    chunks = units.blocks(size)
    return list(map_in_order(lambda chunk: (chunk, model.designs(chunk.x)), chunks))


def on_chunks(
    family: Family, model: Model, chunks: list[Chunk], coefficients: Array, error: Normal | None
) -> Totals:
    def sums(chunk: Chunk) -> Sums:
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then shortened
            return totals(family, model, coefficients, error, *chunk)

    with np.errstate(all="ignore"):
        return Totals(*reduce(add_sums, map_in_order(sums, chunks)))


def _from_pilot(training: Training, rows: Rows, found: Optimum) -> Point:
    """A start on all the rows. A larger sample places it so well that one pass is often enough."""
    family, screen, model = training.family, training.screen, found.point.penalty.model
    count, pilot = training.census.ordinary, len(training.pilot)
    size = min(count // defaults.WARM_UP_GROWTH, defaults.PILOTS_IN_LAST_SAMPLE * pilot)
    if size < 2 * pilot or not model.is_mixture or training.pilot_exact:
        return _continued(rows, found, count / pilot)
    drawn = training.source.sample(lambda u: screen.routes(family, u).ordinary, size, training.seed)
    blocks = list(screen.ordinary(family, drawn).blocks(CHUNK_ROWS))

    def total(fn: Callable[[Units], Sums]) -> Sums:
        return reduce(add_sums, map_in_order(fn, blocks))

    some = partial(_on_all_rows, replace(training, total=total), model)
    start = _continued(some, found, size / pilot)
    found = maximise(some, start, defaults.TOLERANCE * size / 2, defaults.MOST_PASSES, near=True)
    if family.link.signed:
        return _continued(rows, found, count / size)
    # Other families' second derivatives triple the cost of a pass, and the sample's will do.
    known = found.point.totals
    borrowed = {
        name: getattr(known, name) * (count / size) for name in ("centre", "mixed", "shape")
    }
    borrowed |= {"restriction": known.restriction, "leverage": known.leverage}

    def cheaply(coefficients: Array, error: Normal | None) -> Totals:
        return _on_all_rows(training, model, coefficients, error, False)._replace(**borrowed)

    return _continued(cheaply, found, count / size)


def _on_all_rows(
    training: Training, model: Model, coefficients: Array, error: Normal | None, curved: bool = True
) -> Totals:
    family = training.family  # a Dask task must not drag the pilot along

    def sums(units: Units) -> Sums:
        with np.errstate(all="ignore"):
            designs = model.designs(units.x)
            return totals(family, model, coefficients, error, units, designs, curved=curved)

    return Totals(*training.total(sums))


def _restricted(penalty: Penalty) -> bool:
    """Whether the objective integrates m out."""
    return penalty.weak is not None and penalty.model.free_location


def _first_point(rows: Rows, penalty: Penalty) -> Point:
    point = objective(rows, penalty, penalty.start, None)
    if not _restricted(penalty):
        return point
    return objective(rows, penalty, penalty.start, point.centre_error)


def _continued(rows: Rows, found: Optimum, growth: float) -> Point:
    """Where a fit ended, on `growth` times as many rows."""
    penalty, error = found.point.penalty, None
    if _restricted(penalty):
        error = penalty.centre.error(found.point.totals.information * growth)
    return objective(rows, penalty, found.coefficients, error)


def _first_sample(model: Model) -> int:
    """A few rows cannot place the coefficients of a wide model."""
    return max(defaults.SAMPLE_ROWS, 64 * len(model.features))


def _warmed_up(training: Training, penalty: Penalty, sample: Chunk, pilot: Rows) -> Point:
    """Take the long early steps on samples of growing size, without the error in m."""
    model, count = penalty.model, len(training.pilot)
    size, found = _first_sample(model), None
    while 2 * size < count:
        few = [sample] if size == len(sample[0]) else in_chunks(model, training.thinned(size))
        rows = partial(on_chunks, training.family, model, few)
        penalty = found.point.penalty if found else penalty
        start = objective(rows, penalty, found.coefficients if found else penalty.start, None)
        found = maximise(rows, start, defaults.WARM_UP_TOLERANCE * size, defaults.MOST_TUNINGS)
        size *= defaults.WARM_UP_GROWTH
    if found is None:
        return _first_point(pilot, penalty)
    return _continued(pilot, found, count * defaults.WARM_UP_GROWTH / size)


def _maximise_with_groups(rows: Rows, start: Point) -> Optimum:
    """The variances of units and of groups trade off slowly, so the tolerance is a fine one.

    With groups in the shape the curvature is a rough one, and the last little gains come slowly.
    """
    model = start.penalty.model
    tolerance = defaults.TOLERANCE * max(model.features.level_count, 300)
    return maximise(
        rows, start, tolerance / (1 if model.grouped_shape else 10), defaults.MOST_STEPS
    )


def _odds_before_sizes(
    family: Family, rows: Rows, penalty: Penalty, chunks: list[Chunk]
) -> Optimum:
    """A group of nulls looks like one of tiny effects, but only those would be given a sign."""
    start = penalty.shape
    of_size, of_odds = (start.of_groups(name) for name in ("spread", "odds"))
    shape = replace(start, sds=np.where(of_size, defaults.NEGLIGIBLE, start.sds), held=of_size)
    found = _maximise_with_groups(rows, _first_point(rows, replace(penalty, shape=shape)))
    if not _spreads_differ(family, found, chunks):
        return found
    sds = np.where(of_size, start.sds, found.point.penalty.shape.sds)
    penalty = replace(penalty, shape=replace(start, sds=sds, held=of_odds))
    return _maximise_with_groups(rows, objective(rows, penalty, found.coefficients, None))


def _spreads_differ(family: Family, found: Optimum, chunks: list[Chunk]) -> bool:
    """A score test: whether units of one group clearly resemble each other in their spread."""
    model, error = found.point.penalty.model, found.point.centre_error
    sums = np.zeros((model.features.level_count, 5))
    for units, designs in chunks:
        variance = error.variances(designs.centre) if model.free_location else np.zeros(len(units))
        at = model.predictors(found.coefficients, designs)
        evidence = Evidence(family, model, at, units, variance)
        # Fitting m shortens the residuals, and correlates those of one group.
        shortened = evidence.kept * np.minimum(variance * evidence.information, 1)
        score = evidence.scores["spread"][0] + shortened / 2
        powers = np.array([score, score**2, score**4, shortened, shortened**2])
        sums += designs.centre.levels.sign().power(2).T @ powers.T
    score, square, fourth, shortened, its_square = sums.T
    products = score**2 - square - (shortened**2 - its_square) / 2
    statistic, variance = (
        np.add.reduceat(each, model.features.level_starts[:-1])
        for each in (products, 2 * np.maximum(square**2 - fourth, 0))
    )
    return bool((statistic > defaults.CLEARLY * np.sqrt(variance) + 1e-9).any())


def _extended(rows: Rows, penalty: Penalty, found: Optimum) -> Point:
    """The fit so far, with groups in the shape too. What they do to m is not traded for that."""
    centre = found.point.penalty.centre
    centre = replace(centre, held=centre.of_groups("location"))
    # The shape starts afresh, as its tails have stood in for the groups.
    coefficients, own = penalty.start, penalty.model.parts.centre
    coefficients[own] = found.coefficients[own]
    return objective(rows, replace(penalty, centre=centre), coefficients, found.point.centre_error)
