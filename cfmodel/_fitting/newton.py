"""Maximise the objective by Newton's method with a line search."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._fitting.coefficient_prior import Penalty
from cfmodel._fitting.objective import Iterate, RowPass, objective
from cfmodel._tuning import prior as tuning

_DAMPINGS = np.r_[0, np.geomspace(1e-6, 1, 40)]  # the last is enough for any gradient


class Optimum(NamedTuple):
    coefficients: Array  # a last step beyond the point, too short to need checking
    point: Iterate
    converged: bool


def first_point(rows: RowPass, penalty: Penalty) -> Iterate:
    error = None
    if penalty.is_restricted:
        error = penalty.centre.error(rows(penalty.start, None, curved=False).information)
    return objective(rows, penalty, penalty.start, error)


def continued(rows: RowPass, found: Optimum, growth: float) -> Iterate:
    """Where a fit ended, on `growth` times as many rows."""
    penalty, error = found.point.penalty, None
    if penalty.is_restricted:
        error = penalty.centre.error(found.point.sums.information * growth)
    return objective(rows, penalty, found.coefficients, error)


def maximise(
    rows: RowPass, point: Iterate, tolerance: float, most_steps: int, *, near: bool = False
) -> Optimum:
    """Alternate an update of the variances in S with a Newton step in the coefficients.

    It stops when a step's predicted gain is under `tolerance`. From a start that is `near` the
    optimum the trust radius is small, as a long step seldom succeeds and each try costs a pass.
    """
    grouped = bool(point.penalty.model.features.groups)
    tuning_steps = most_steps // 2 if grouped else tuning.MOST_TUNINGS
    radius = tuning.NEAR_STEP if near else tuning.LONGEST_STEP
    # An iterate caches large sparse factors. The caller's start and old trials must not keep them.
    point = replace(point)
    error_is_current = False  # whether `point` was evaluated under its own Var m
    for count in range(most_steps):
        trial = None
        if count < tuning_steps:
            point = point.retuned
        step, gain = _newton_step(point, radius)
        if gain < tolerance:
            step, _ = _newton_step(point, tuning.UNCHECKED_STEP)
            return Optimum(point.coefficients + step, point, True)

        # Var m widens the spike. Where that matters, two values compare only under one Var m.
        fix_error = point.sums.inflated_rows > max(tolerance, tuning.FAIR_SHARE * gain)
        try_full_step = grouped and fix_error and count + 1 < tuning_steps
        if try_full_step and (trial := _full_step(rows, point, step, gain)):
            point, error_is_current = trial, False
            continue
        trial = _line_search(rows, point, step, gain, fix_error)
        if trial is None and (error_is_current or not point.assumed_error):
            # Rounding error hides what is left.
            return Optimum(point.coefficients, point, gain < max(100 * tolerance, 1e-3))

        error_is_current = trial is None or (fix_error and count < tuning_steps)
        point = trial or point
        if error_is_current:
            point = objective(rows, point.penalty, point.coefficients, point.centre_error)
    return Optimum(point.coefficients, point, False)


def _full_step(rows: RowPass, point: Iterate, step: Array, gain: float) -> Iterate | None:
    """Accepted if the Newton decrement falls. That takes one pass, and a line search two."""
    trial = objective(rows, point.penalty, point.coefficients + step, point.centre_error)
    if not (trial.is_finite and trial.value > point.value - gain):
        return None
    return trial if _newton_step(trial.retuned, tuning.LONGEST_STEP)[1] < gain else None


def _line_search(
    rows: RowPass, point: Iterate, step: Array, gain: float, fix_error: bool
) -> Iterate | None:
    """Halve the step until it makes a fair share of its predicted gain (Armijo's rule)."""
    error = point.centre_error if point.assumed_error and not fix_error else point.assumed_error
    # What the REML term gains by moving m does not count, as m belongs at its mode without it.
    reml_gain = (point.gradient - point.profile_gradient) @ step
    for _ in range(tuning.MOST_HALVINGS):
        trial = objective(rows, point.penalty, point.coefficients + step, error)
        least = reml_gain + tuning.FAIR_SHARE * gain - 1e-14 * abs(point.value)
        if (
            trial.is_finite
            and trial.value - point.value >= least
            and not _overshot(trial, step, gain)
        ):
            return trial
        step, gain, reml_gain = step / 2, gain / 2, reml_gain / 2
    return None


def _overshot(trial: Iterate, step: Array, gain: float) -> bool:
    """By the directional derivative, since with groups the REML term can hide it in the values."""
    grouped = bool(trial.penalty.model.features.groups)
    return grouped and float(trial.profile_gradient @ step) < -2 * (1 - tuning.FAIR_SHARE) * gain


def _newton_step(point: Iterate, longest: float) -> tuple[Array, float]:
    """The step and its predicted gain, with m and the levels profiled out of the Hessian."""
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
    """With the absolute eigenvalues, and the least damping that keeps it short (Levenberg)."""
    values, vectors = np.linalg.eigh(curvature)
    slope = vectors.T @ gradient
    dampings = _DAMPINGS * np.linalg.norm(slope) / min(longest, 1) + 1e-300
    with np.errstate(over="ignore", invalid="ignore"):
        steps = vectors @ (slope[:, None] / (np.abs(values)[:, None] + dampings))
    return steps[:, np.argmax(np.abs(steps).max(axis=0) <= longest)]
