"""Maximise the objective by Newton's method with a line search."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._fitting.objective import Iterate, RowPass, objective
from cfmodel._tuning import prior as tuning

_DAMPINGS = np.r_[0, np.geomspace(1e-6, 1, 40)]  # in lengths of the gradient


class Optimum(NamedTuple):
    coefficients: Array  # a last step beyond the point, too short to need checking
    point: Iterate
    converged: bool


def maximise(
    rows: RowPass, point: Iterate, tolerance: float, most: int, *, near: bool = False
) -> Optimum:
    """Each step retunes the variances in S, and then climbs with them held.

    It stops when a step promises to gain less than `tolerance`. From a start that is `near`, the
    steps are kept short: a long one seldom gains what it promises, and each try costs a pass.
    """
    grouped = bool(point.penalty.model.features.groups)
    tunings, fresh = most // 2 if grouped else tuning.MOST_TUNINGS, False
    ahead = None
    for count in range(most):
        point, step, gain = ahead or _planned(point, count < tunings)
        if near:
            step, gain = _direction(point, tuning.UNCHECKED_STEP)
        if gain < tolerance:
            step, _ = _direction(point, tuning.UNCHECKED_STEP)
            return Optimum(point.coefficients + step, point, True)
        # Two values compare only if the spike is inflated_rows alike in both.
        held = point.sums.inflated_rows > max(tolerance, tuning.FAIR_SHARE * gain)
        hopeful = grouped and held and count + 1 < tunings
        if ahead := _closer(rows, point, step, gain) if hopeful else None:
            point, fresh = ahead[0], False
            continue
        found = _line_search(rows, point, step, gain, held)
        if found is None and (
            fresh or not point.assumed_error
        ):  # rounding error hides what is left
            return Optimum(point.coefficients, point, gain < max(100 * tolerance, 1e-3))
        fresh = found is None or (held and count < tunings)
        point = found or point
        if fresh:
            point = objective(rows, point.penalty, point.coefficients, point.centre_error)
    return Optimum(point.coefficients, point, False)


def _planned(point: Iterate, retune: bool) -> tuple[Iterate, Array, float]:
    point = point.retuned() if retune else point
    return point, *_direction(point)


def _closer(
    rows: RowPass, point: Iterate, step: Array, gain: float
) -> tuple[Iterate, Array, float] | None:
    """The whole step, if less is left to gain after it. That saves the pass that holds the blur."""
    trial = objective(rows, point.penalty, point.coefficients + step, point.centre_error)
    if not (trial.is_finite and trial.value > point.value - gain):
        return None
    ahead = _planned(trial, True)
    return ahead if ahead[2] < gain else None


def _line_search(
    rows: RowPass, point: Iterate, step: Array, gain: float, held: bool
) -> Iterate | None:
    """Halve the step until it gains a fair share of what it promised (Armijo's rule)."""
    error = point.centre_error if point.assumed_error and not held else point.assumed_error
    unwanted = (
        point.gradient - point.profile_gradient
    ) @ step  # what the last term gains by moving m
    for _ in range(tuning.MOST_HALVINGS):
        trial = objective(rows, point.penalty, point.coefficients + step, error)
        least = unwanted + tuning.FAIR_SHARE * gain - 1e-14 * abs(point.value)
        if (
            trial.is_finite
            and trial.value - point.value >= least
            and not _overshot(trial, step, gain)
        ):
            return trial
        step, gain, unwanted = step / 2, gain / 2, unwanted / 2
    return None


def _overshot(trial: Iterate, step: Array, gain: float) -> bool:
    """By the slope. With groups, values hide it: the last term moves much with each mode."""
    grouped = bool(trial.penalty.model.features.groups)
    return grouped and float(trial.profile_gradient @ step) < -2 * (1 - tuning.FAIR_SHARE) * gain


def _direction(point: Iterate, longest: float = tuning.LONGEST_STEP) -> tuple[Array, float]:
    """Newton's step, and the gain that it promises. m and the levels follow the rest."""
    parts, size = point.penalty.model.parts, len(point.sums.shape)
    by_centre, (inverse, follow) = point.profile_gradient[parts.centre], point.profile
    by_shape, by_levels = np.split(point.profile_gradient[parts.shape], [size])
    curvature = point.profile_curvature + np.diag(point.penalty.shape.diagonal)
    by_shape = by_shape + by_centre @ follow
    if len(by_levels):
        error = point.shape_error
        shape = _damped(curvature, by_shape + by_levels @ error.coupling, longest)
        levels = error.factor.solve(by_levels) + error.coupling @ shape
        shape = np.r_[shape, np.clip(levels, -longest, longest)]
    else:
        shape = _damped(curvature, by_shape, longest)
    step = np.r_[inverse.solve(by_centre) + follow @ shape[:size], shape]
    return step, abs(float(point.profile_gradient @ step)) / 2


def _damped(curvature: Array, gradient: Array, longest: float) -> Array:
    """Turned uphill where the objective is convex, and kept short (Levenberg)."""
    values, vectors = np.linalg.eigh(curvature)
    slope = vectors.T @ gradient
    dampings = _DAMPINGS * np.linalg.norm(slope) + 1e-300
    with np.errstate(over="ignore", invalid="ignore"):
        steps = vectors @ (slope[:, None] / (np.abs(values)[:, None] + dampings))
    return steps[:, np.argmax(np.abs(steps).max(axis=0) <= longest)]
