"""Choose the correction by leave-one-out score matching, or choose none."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cfmodel._anchor.prior import Anchor
from cfmodel._base.units import Array, Sums, Units
from cfmodel._families.base import Family, Moments, Prior, moments_of
from cfmodel._methods.bumps import Bumps, Correction
from cfmodel._score.ridge import RidgePath, ridge_inverse
from cfmodel._tables.training import CHUNK_ROWS, Training

WIDTHS = (0.35, 0.7, 1.4)
PENALTIES = 10.0 ** np.arange(-0.5, 4.1, 0.5)
_REACH = 4.2  # in prior standard deviations
_MOST_COVARIATES = 4
_LEAST_ROWS, _SEARCH_ROWS = 50, 5000
_LEAST_SUPPORT = 5  # units under a bump; with fewer, one Newton step on counts is not reliable
# A correction must save this share of the raw estimates' risk, by this many standard errors.
# Stated variances that are a fifth out can fake as much, and a correction to them does harm.
_LEAST_GAIN, _LEAST_ERRORS = 0.04, 2
_LEAST_VARIANCE = -0.25  # times the anchor's; around sharp modes a sound fit dips below zero


class Search(NamedTuple):
    correction: Correction | None
    held_out: Array  # the coefficients without pilot unit i, in column i
    edf: float
    cv: dict[str, Array]


class _Candidate(NamedTuple):
    bound: float  # the mean held-out loss plus its standard error
    row: int
    bumps: Bumps
    penalty: float
    coefficients: Array


def no_correction(training: Training, cv: dict[str, Array]) -> Search:
    if cv:
        cv = {**cv, "selected": np.isinf(cv["lambda"])}
    return Search(None, np.zeros((0, len(training.pilot))), 0.0, cv)


def search_correction(training: Training, anchor: Anchor, mirrored: bool) -> Search:
    # Against the floored spread it would only learn to undo the floor.
    anchor, units = replace(anchor, visible=None), training.thinned(_SEARCH_ROWS)
    count, prior = len(units), anchor.prior(units)[0]
    rows = [(np.nan, False, np.inf, 0.0, 0.0, 0.0)]
    best: _Candidate | None = None
    for bumps, z, w in _candidates(training, units, prior, mirrored):
        path = RidgePath(z, w)
        losses = path.held_out_losses(PENALTIES)
        mean, error = losses.mean(axis=1), losses.std(axis=1) / np.sqrt(count)
        worthwhile = -mean > np.maximum(_LEAST_GAIN, _LEAST_ERRORS * error)
        bounds = np.where(worthwhile, mean + error, np.inf)
        pick = int(np.argmin(bounds))
        if bounds[pick] < (best.bound if best else np.inf):
            psi = -ridge_inverse(z @ z.T, PENALTIES[pick]) @ w.sum(axis=1)
            best = _Candidate(bounds[pick], len(rows) + pick, bumps, PENALTIES[pick], psi)
        curve = zip(PENALTIES / count, path.degrees_of_freedom(PENALTIES), mean, error, strict=True)
        rows += [(bumps.width, len(bumps.columns) > 0, *point) for point in curve]
    names = ("width", "interactions", "lambda", "edf", "cv", "cv_se")
    cv = {
        name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }
    if best and not _implies_a_prior(training.family, units, prior, best):
        best = None
    cv["selected"] = np.arange(len(rows)) == (best.row if best else 0)
    return _solved(training, anchor, best, cv) if best else no_correction(training, cv)


def _solved(training: Training, anchor: Anchor, best: _Candidate, cv: dict[str, Array]) -> Search:
    """The chosen bumps, fitted to all the rows."""

    def matching(units: Units) -> tuple[Array, Array]:
        return _matching(training.family, best.bumps, units, anchor.prior(units)[0])

    def sums(units: Units) -> Sums:
        z, w = matching(units)
        return z @ z.T, w.sum(axis=1)

    parts = map(matching, training.pilot.blocks(CHUNK_ROWS))
    z, w = (np.hstack(side) for side in zip(*parts, strict=True))
    gram, total = (z @ z.T, w.sum(axis=1)) if training.pilot_is_whole else training.total(sums)
    inverse = ridge_inverse(gram, best.penalty)
    coefficients = -inverse @ total
    gradients = w + z * (coefficients @ z)
    cov = inverse @ (gradients @ gradients.T) @ inverse * (training.census.ordinary / z.shape[1])
    held_out = RidgePath(z, w).held_out_solutions(best.penalty)
    edf = float((inverse * gram).sum())
    return Search(Correction(best.bumps, coefficients, cov), held_out, edf, cv)


def _matching(family: Family, bumps: Bumps, units: Units, prior: Prior) -> tuple[Array, Array]:
    def base(at: Units) -> Moments:
        return moments_of(family.posterior(at, prior))

    return family.matching(units, bumps.basis(family, units, prior), base)


def _implies_a_prior(family: Family, units: Units, prior: Prior, candidate: _Candidate) -> bool:
    """Data that scatter less than their noise draw a score with negative posterior variances."""
    score, slope = family.score_basis(candidate.bumps.basis(family, units, prior), units.y)
    base, psi = moments_of(family.posterior(units, prior)), candidate.coefficients
    variance = family.moved(units, base, psi @ score, psi @ slope).variance
    return bool(np.mean(np.clip(variance / base.variance, -5, 5)) > _LEAST_VARIANCE)


def _candidates(
    training: Training, units: Units, prior: Prior, mirrored: bool
) -> Iterator[tuple[Bumps, Array, Array]]:
    family = training.family
    numeric = [c for term in training.terms if term.kind != "factor" for c in term.columns]
    binary = [t.columns[0] for t in training.terms if t.kind == "factor" and len(t.columns) == 1]
    columns = np.array([c for c in numeric + binary if training.usable[c]][:_MOST_COVARIATES], int)
    none = np.zeros(0, dtype=int)
    for width in WIDTHS if len(units) >= _LEAST_ROWS else ():
        steps = round(_REACH / width)
        centres = width * np.arange(0 if mirrored else -steps, steps + 1)
        plain = Bumps(width, centres, mirrored, none, np.zeros(0), np.zeros(0))
        z, w = _matching(family, plain, units, prior)
        if family.discrete:
            squares = z * z
            held = squares.sum(axis=1) ** 2 > _LEAST_SUPPORT * np.square(squares).sum(axis=1)
            plain, z, w = replace(plain, centres=centres[held]), z[held], w[held]
        if len(plain) == 0:
            continue
        yield plain, z, w
        if len(columns) and width > WIDTHS[0]:
            mean, sd = training.x_mean[columns], training.x_sd[columns]
            factors = np.clip((units.x[:, columns] - mean) / sd, -2, 2).T
            z, w = (np.vstack([side, *(side * factor for factor in factors)]) for side in (z, w))
            yield replace(plain, columns=columns, mean=mean, sd=sd), z, w
