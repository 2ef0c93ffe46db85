"""Maximise the objective by Newton's method with a line search."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Sums, Units, add_sums
from cfmodel._numerics.special import invert_symmetric
from cfmodel._prior import defaults
from cfmodel._prior.features import Features
from cfmodel._prior.model import Model
from cfmodel._prior.objective import Totals, totals
from cfmodel._prior.penalty import Penalty
from cfmodel._prior.stated_noise import UsualNoise, usual_noise
from cfmodel._tables.threads import map_in_order
from cfmodel._tables.training import CHUNK_ROWS, Training

Chunks = list[tuple[Units, Array]]  # rows, with their model matrix
Evaluate = Callable[[Array, Array], Totals]  # of the coefficients and the covariance of m's

_DAMPINGS = np.r_[0, np.geomspace(1e-6, 1, 40)]  # in lengths of the gradient


class Solution(NamedTuple):
    model: Model
    coefficients: Array
    cov: Array  # given the ridges; m's block is taken as independent of the rest
    penalty: Penalty
    converged: bool
    chunks: Chunks  # the pilot
    on_pilot: Totals
    noise: UsualNoise | None  # for stated variances
    sample: tuple[Units, Array]  # the thinned pilot, for checks that need only a few rows

    @property
    def location_cov(self) -> Array:
        location = self.model.parts.location
        return self.cov[location, location]


def mixture_model(
    training: Training, features: Features, centre: float | None = None, *, point_mass: bool = False
) -> Model:
    """The default's model, around a fixed `centre` on the link scale or an estimated one."""
    screen, free = training.screen, centre is None
    centre = screen.centre if centre is None else centre
    return Model(
        features,
        features.shape_rows,
        centre,
        float(np.hypot(screen.scale, centre - screen.centre)),
        free,
        "point" if point_mass else "narrow",
        defaults.LADDER_RATIO**defaults.LADDER_POWERS,
        defaults.SLAB_SDS,
        skewed=free and training.family.link.signed,
    )


def conjugate_model(training: Training, features: Features) -> Model:
    """One component, with one spread for all units."""
    screen, intercept = training.screen, np.zeros(1, dtype=int)
    return Model(
        features, intercept, screen.centre, screen.scale, True, None, np.ones(1), np.zeros(0), False
    )


def solve(training: Training, model: Model, *, penalised: bool = True) -> Solution:
    """Converge on a few rows, then on the pilot, and then on all the rows."""
    pilot, rows = training.pilot, training.census.ordinary
    informative = rows * training.family.informative_rows(pilot) / len(pilot)
    chunks = in_chunks(model, pilot)
    noise = usual_noise(chunks) if model.is_mixture and training.family.link.signed else None
    trend = noise.explained if noise else 0.0
    newton = _Newton(Penalty(model, training.family, informative, trend, active=penalised))
    # A small table's objective has flat valleys, in which a small gain is no sign of the top.
    tolerance = defaults.TOLERANCE * np.clip(len(pilot) / defaults.WARM_UP_ROWS, 0.1, 1)
    tolerance = tolerance if penalised else defaults.EXACT_TOLERANCE
    # A few rows cannot place the coefficients of a wide model.
    size = max(defaults.WARM_UP_ROWS, 64 * len(model.features))
    (sample,) = in_chunks(model, training.thinned(defaults.WARM_UP_ROWS))
    while 2 * size < len(pilot):
        few = [sample] if size == len(sample[0]) else in_chunks(model, training.thinned(size))
        newton.warm_up(partial(on_chunks, training, model, few), size)
        size *= defaults.WARM_UP_GROWTH
    evaluate = partial(on_chunks, training, model, chunks)
    converged, on_pilot = newton.run(evaluate, len(pilot), tolerance, defaults.MOST_STEPS)
    if not training.pilot_is_whole:
        everywhere = partial(_on_all_rows, training, model)
        converged, _ = newton.run(everywhere, rows, defaults.TOLERANCE, defaults.MOST_PASSES)
        on_pilot = evaluate(newton.coefficients, newton.location_cov)
    found = newton.coefficients, newton.cov, newton.penalty, converged
    return Solution(model, *found, chunks, on_pilot, noise, sample)


def in_chunks(model: Model, units: Units) -> Chunks:
    """Long chunks, whose arithmetic threads can share without waiting on each other."""
    count = 1 if len(units) <= 2 * CHUNK_ROWS else 2 * -(-len(units) // (6 * CHUNK_ROWS))
    chunks = units.blocks(-(-len(units) // count))
    return list(map_in_order(lambda chunk: (chunk, model.features.matrix(chunk.x)), chunks))


def on_chunks(
    training: Training, model: Model, chunks: Chunks, coefficients: Array, location_cov: Array
) -> Totals:
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then shortened
        each = partial(totals, training.family, model, coefficients, location_cov)
        parts: Iterator[Sums] = map_in_order(lambda chunk: each(*chunk), chunks)
        return Totals(*reduce(add_sums, parts))


def _on_all_rows(training: Training, model: Model, coefficients: Array, cov: Array) -> Totals:
    family = training.family  # a Dask task must not drag the pilot along

    def sums(units: Units) -> Sums:
        with np.errstate(all="ignore"):
            found = totals(family, model, coefficients, cov, units, model.features.matrix(units.x))
        return found._replace(scores=[])

    return Totals(*training.total(sums))


class _Newton:
    """Each step retunes the ridges, and then climbs the objective with them held."""

    def __init__(self, penalty: Penalty) -> None:
        self.penalty, self.parts, size = penalty, penalty.model.parts, len(penalty.mean)
        self.coefficients, self.cov = penalty.start, np.zeros((size, size))
        self.assumed = self.location_cov  # by the sums in hand

    @property
    def location_cov(self) -> Array:
        return self.cov[self.parts.location, self.parts.location]

    def warm_up(self, evaluate: Evaluate, rows: int) -> None:
        """Roughly, and without the error in m, which hardly moves the top with so many rows."""

        def plain(coefficients: Array, cov: Array) -> Totals:
            return evaluate(coefficients, 0 * cov)

        self.run(plain, rows, defaults.WARM_UP_TOLERANCE, defaults.MOST_TUNINGS, rough=True)

    def run(
        self, evaluate: Evaluate, rows: int, tolerance: float, most: int, *, rough: bool = False
    ) -> tuple[bool, Totals]:
        self.cov, self.penalty.rows = self.cov * (self.penalty.rows / rows), rows
        sums = self._here(evaluate)
        updates = defaults.WARM_UP_UPDATES if rough else defaults.PENALTY_UPDATES
        for count in range(most):
            started = rough or self.cov.any() or not self.penalty.model.free_location
            retune = count < defaults.MOST_TUNINGS
            step, gain = self._direction(sums, updates if retune else 0)
            if started and gain < tolerance * rows:
                self.coefficients = self.coefficients + step  # too short to need checking
                return True, sums
            if not started:  # the first sums lacked the error in m
                sums = self._here(evaluate)
                continue
            # A step is judged under one objective, so an error that it depends on is held.
            held = sums.blurred > max(tolerance * rows, defaults.FAIR_SHARE * gain)
            self.assumed = self.assumed if held else self.location_cov
            found = self._line_search(evaluate, sums, step, gain)
            if found is None:  # rounding error hides whatever is left to gain
                return gain < defaults.TOLERANCE * rows, sums
            self.coefficients, sums = found
            if held and retune:
                sums = self._here(evaluate)
        return False, sums

    def _here(self, evaluate: Evaluate) -> Totals:
        self.assumed = self.location_cov
        return self._restricted(evaluate(self.coefficients, self.assumed))

    def _restricted(self, sums: Totals) -> Totals:
        """The sums had an earlier covariance of m. Rescale to the one that they now imply."""
        ridge = np.diag(self.penalty.ridge[self.parts.location])
        assumed = (self.assumed * sums.information).sum()
        implied = (invert_symmetric(sums.information + ridge) * sums.information).sum()
        factor = implied / assumed if self.penalty.active and assumed > 0 else 0.0
        return sums._replace(restriction=factor * sums.restriction)

    def _direction(self, sums: Totals, updates: int) -> tuple[Array, float]:
        """The step, and the gain that it promises."""
        penalty, location = self.penalty, self.parts.location
        shape = slice(location.stop, None)
        _, slope, bend = penalty.typical(self.coefficients)
        gradient = sums.gradient + slope + sums.restriction
        upper = np.triu(sums.curvature, 1)
        observed = upper + upper.T + np.diag(sums.curvature.diagonal() + bend)
        values, vectors = np.linalg.eigh(observed[shape, shape])
        positive = [sums.information, (vectors * np.abs(values)) @ vectors.T]
        penalty.tune(self.coefficients, gradient, positive, updates)
        ridge = penalty.ridge
        gradient = gradient - ridge * (self.coefficients - penalty.mean)
        self.cov = np.zeros(observed.shape)
        for block, curvature in zip((location, shape), positive, strict=True):
            curvature = curvature + np.diag(ridge[block])
            self.cov[block, block] = invert_symmetric(curvature)
        information = sums.information + np.diag(ridge[location])
        step = _damped_step(observed + np.diag(ridge), information, gradient)
        return step, float(gradient @ step) / 2

    def _line_search(
        self, evaluate: Evaluate, sums: Totals, step: Array, gain: float
    ) -> tuple[Array, Totals] | None:
        """Halve the step until it gains a fair share of what it promised (Armijo's rule)."""
        start = sums.loglik + self.penalty.value(self.coefficients)
        for _ in range(defaults.MOST_HALVINGS):
            trial = self.coefficients + step
            there = evaluate(trial, self.assumed)
            if np.isfinite(there.curvature).all() and np.isfinite(there.information).all():
                there = self._restricted(there)
                restriction = (sums.restriction + there.restriction) @ step / 2  # as a trapezoid
                value = there.loglik + self.penalty.value(trial) + restriction
                if value - start >= defaults.FAIR_SHARE * gain - 1e-14 * abs(start):
                    return trial, there
            step, gain = step / 2, gain / 2
        return None


def _damped_step(curvature: Array, information: Array, gradient: Array) -> Array:
    """Newton's step, turned uphill where the objective is convex, and kept short (Levenberg).

    m's coefficients come first. They are solved for given the rest, with their `information` in
    place of their curvature where that is too flat to trust.
    """
    count = len(information)
    own, mixed = curvature[:count, :count], curvature[:count, count:]
    try:
        np.linalg.cholesky(own - 0.2 * information)
    except np.linalg.LinAlgError:
        own, mixed = information, 0 * mixed
    inverse = invert_symmetric(own)
    values, vectors = np.linalg.eigh(curvature[count:, count:] - mixed.T @ inverse @ mixed)
    slope = vectors.T @ (gradient[count:] - mixed.T @ inverse @ gradient[:count])
    dampings = _DAMPINGS * np.linalg.norm(slope) + 1e-300
    with np.errstate(over="ignore", invalid="ignore"):
        steps = vectors @ (slope[:, None] / (np.abs(values)[:, None] + dampings))
    shape = steps[:, np.argmax(np.abs(steps).max(axis=0) <= defaults.LONGEST_STEP)]
    return np.concatenate([inverse @ (gradient[:count] - mixed @ shape), shape])
