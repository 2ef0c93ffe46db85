"""Fit a model: on a few rows, then on the pilot, and then on all the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Sums, Units, add_sums
from cfmodel._fitting.coefficient_prior import Penalty, WeakPrior, initial_penalty
from cfmodel._fitting.group_stages import fit_with_groups
from cfmodel._fitting.likelihood import Chunk, LikelihoodSums, in_chunks, likelihood_sums, on_chunks
from cfmodel._fitting.newton import Optimum, continued, first_point, maximise
from cfmodel._fitting.objective import Iterate, RowPass, objective
from cfmodel._prior.model import ONE_CONJUGATE, POINT, SPIKE, Components, PriorModel
from cfmodel._regression.build import shape_rows
from cfmodel._regression.features import Features
from cfmodel._regression.laplace import Laplace
from cfmodel._tables.threads import CHUNK_ROWS, map_in_order
from cfmodel._tables.training import Training
from cfmodel._tuning import prior as tuning
from cfmodel._tuning import regression as regression_tuning

SIDES = {"equal": 0, "learn": 0, "above": 1, "below": -1}  # the one that effects may take


class Solution(NamedTuple):
    coefficients: Array
    point: Iterate  # within a short step of them
    converged: bool
    chunks: list[Chunk]  # the pilot, or with groups all the rows
    sample: Chunk  # the thinned pilot, for checks that need only a few rows

    @property
    def model(self) -> PriorModel:
        return self.point.penalty.model

    @property
    def means(self) -> Array:
        """Of the coefficients, which are modes."""
        return self.coefficients + self.point.to_mean


def mixture_model(
    training: Training,
    features: Features,
    centre: float | None = None,
    *,
    null: float | str | None = None,
    sides: str = "equal",
) -> PriorModel:
    """The default's model, around a fixed `centre` on the link scale or an estimated one.

    A `null` is that centre on the reported scale, or else the name of a column of nulls.
    """
    point_mass, only = null is not None, SIDES[sides]
    cut = ("side",) if sides == "learn" else ()
    family, screen, free = training.family, training.screen, centre is None
    centre = screen.centre if centre is None else centre
    scale = float(np.hypot(screen.scale, centre - screen.centre))
    skew = ("skew",) if free and family.link.signed else ()
    shifts: tuple[float, ...] = () if point_mass else tuning.END_SHIFTS.get(family.name, ())
    if np.isfinite(family.link.highest):  # a probability's ends lie toward its nearer limit
        side = np.sign(centre + np.mean(training.pilot.offset))
        shifts = tuple(float(side * shift) for shift in shifts)
    multiples = tuning.TAU_MULTIPLE_RATIO ** np.arange(tuning.TAU_MULTIPLE_COUNT)
    components = [
        POINT if point_mass else SPIKE,
        Components(multiples, ("spread", *skew, *cut), only),
        Components(tuning.SLAB_SDS, cut, only),
    ]
    if shifts:
        components.append(Components(np.full(len(shifts), tuning.END_SD / scale), shifts=shifts))
    return PriorModel(
        features,
        shape_rows(features, regression_tuning.SHAPE_COLUMNS if free else np.inf),
        centre,
        scale,
        free,
        tuple(components),
        grouped_shape=not free and bool(features.groups),
        null=null,
        spike_resolution=tuning.SPIKE_RESOLUTION,
        extra_shape=tuning.NULL_EXTRA_SHAPE if point_mass else _extra_shape(training),
    )


def _extra_shape(training: Training) -> float:
    """A gamma of shape a has a log variance of about 1 / a, so widely spread units need a low a."""
    extra = tuning.EXTRA_SHAPE.get(training.family.name, 0.0)
    return extra / max(extra * training.screen.spread / tuning.SPREAD_TIMES_SHAPE, 1)


def conjugate_model(training: Training, features: Features) -> PriorModel:
    """One component, with one spread for all units."""
    screen, intercept = training.screen, np.zeros(1, dtype=int)
    return PriorModel(features, intercept, screen.centre, screen.scale, True, ONE_CONJUGATE)


def solve(training: Training, model: PriorModel, *, penalised: bool = True) -> Solution:
    family, pilot, count = training.family, training.pilot, training.census.ordinary
    informative = count * family.informative_rows(pilot) / len(pilot)
    (sample,) = in_chunks(model, training.thinned(tuning.SAMPLE_ROWS))

    def new_penalty(model: PriorModel) -> Penalty:
        weak = WeakPrior.of(model, family, sample[0], sample[1].shape.dense) if penalised else None
        return initial_penalty(model, weak, informative)

    if model.features.groups:  # a sample says little about a group, so all the rows are used
        found, chunks = fit_with_groups(family, model, training.all_rows(), new_penalty)
        return Solution(*found, chunks, *in_chunks(found.point.penalty.model, sample[0]))
    chunks, penalty = in_chunks(model, pilot), new_penalty(model)
    rows = partial(on_chunks, family, model, chunks)
    samples = len(pilot) / tuning.SAMPLE_ROWS
    factors = tuning.NULL_TOLERANCE_FACTORS if model.has_null else tuning.TOLERANCE_FACTORS
    tolerance = tuning.TOLERANCE * float(np.interp(samples, tuning.TOLERANCE_SIZES, factors))
    tolerance = tolerance if penalised else tuning.EXACT_TOLERANCE
    if model.end_count and model.free_location and len(model.features) > 1:
        penalty = _terms_before_ends(training, penalty, new_penalty)
    start = _warmed_up(training, penalty, sample, rows)
    warmed = len(pilot) > tuning.WARM_UP_GROWTH * _first_sample(model)
    found = maximise(rows, start, tolerance * len(pilot), tuning.MOST_STEPS, near=warmed)
    if not training.pilot_is_whole:
        rows = partial(_on_all_rows, training, model)
        start = _from_pilot(training, rows, found)
        found = maximise(rows, start, tuning.TOLERANCE * count, tuning.MOST_PASSES, near=True)
    return Solution(*found, chunks, sample)


def _terms_before_ends(
    training: Training, penalty: Penalty, new_penalty: Callable[[PriorModel], Penalty]
) -> Penalty:
    """Start m where one conjugate puts it, or an end would take a far level's units for good."""
    textbook = conjugate_model(training, penalty.model.features)
    few = in_chunks(textbook, training.thinned(_first_sample(textbook)))
    rows = partial(on_chunks, training.family, textbook, few)
    start = first_point(rows, new_penalty(textbook))
    found = maximise(rows, start, tuning.TOLERANCE * len(few[0][0]), tuning.MOST_TUNINGS)
    location = found.coefficients[textbook.parts.location]
    return replace(penalty, centre=found.point.penalty.centre, first_location=location)


def _from_pilot(training: Training, rows: RowPass, found: Optimum) -> Iterate:
    """A start on all the rows. A larger sample places it so well that one pass is often enough."""
    family, screen, model = training.family, training.screen, found.point.penalty.model
    count, pilot = training.census.ordinary, len(training.pilot)
    size = min(count // tuning.WARM_UP_GROWTH, tuning.PILOTS_IN_LAST_SAMPLE * pilot)
    if size < 2 * pilot or not model.is_mixture or training.pilot_exact:
        return continued(rows, found, count / pilot)
    drawn = training.source.sample(lambda u: screen.routes(family, u).ordinary, size, training.seed)
    blocks = list(screen.ordinary(family, drawn).blocks(CHUNK_ROWS))

    def total(fn: Callable[[Units], Sums]) -> Sums:
        return reduce(add_sums, map_in_order(fn, blocks))

    some = partial(_on_all_rows, replace(training, total=total), model)
    start = continued(some, found, size / pilot)
    found = maximise(some, start, tuning.TOLERANCE * size / 2, tuning.MOST_PASSES, near=True)
    if family.link.signed and not model.is_cut:
        return continued(rows, found, count / size)
    # Other components' second derivatives triple the cost of a pass, and the sample's will do.
    known = found.point.sums
    borrowed = {
        name: getattr(known, name) * (count / size) for name in ("centre", "mixed", "shape")
    }
    borrowed |= {"reml_gradient": known.reml_gradient, "leverage": known.leverage}

    def cheaply(coefficients: Array, error: Laplace | None, curved: bool = False) -> LikelihoodSums:
        return rows(coefficients, error, curved)._replace(**borrowed)

    return continued(cheaply, found, count / size)


def _on_all_rows(
    training: Training,
    model: PriorModel,
    coefficients: Array,
    error: Laplace | None,
    curved: bool = True,
) -> LikelihoodSums:
    family = training.family  # a Dask task must not drag the pilot along

    def sums(units: Units) -> Sums:
        with np.errstate(all="ignore"):
            designs = model.designs(units)
            return likelihood_sums(
                family, model, coefficients, error, units, designs, curved=curved
            )

    return LikelihoodSums(*training.total(sums))


def _first_sample(model: PriorModel) -> int:
    """A few rows cannot place the coefficients of a wide model."""
    return max(tuning.SAMPLE_ROWS, 64 * len(model.features))


def _warmed_up(training: Training, penalty: Penalty, sample: Chunk, pilot: RowPass) -> Iterate:
    """Take the long early steps on samples of growing size, without the error in m."""
    model, count = penalty.model, len(training.pilot)
    size, found = _first_sample(model), None
    while 2 * size < count:
        few = [sample] if size == len(sample[0]) else in_chunks(model, training.thinned(size))
        rows = partial(on_chunks, training.family, model, few)
        penalty = found.point.penalty if found else penalty
        start = objective(rows, penalty, found.coefficients if found else penalty.start, None)
        tolerance = tuning.WARM_UP_TOLERANCE * size
        found = maximise(rows, start, tolerance, tuning.MOST_TUNINGS, near=found is not None)
        size *= tuning.WARM_UP_GROWTH
    if found is None:
        return first_point(pilot, penalty)
    return continued(pilot, found, count * tuning.WARM_UP_GROWTH / size)
