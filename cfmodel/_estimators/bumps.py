"""The default method's correction: smooth bumps in the prior, fitted by score matching."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cfmodel._families.base import Family, Moments, Prior, moments_of
from cfmodel._numerics.ridge import RidgePath, ridge_inverse
from cfmodel._storable import storable
from cfmodel._training import CHUNK_ROWS, Training
from cfmodel._units import Array, Sums, Units

WIDTHS = (0.35, 0.7, 1.4)
PENALTIES = 10.0 ** np.arange(-0.5, 4.1, 0.5)
_REACH = 4.2  # in prior standard deviations
_MOST_COVARIATES = 4
_LEAST_ROWS = 50
_LEAST_SUPPORT = 5  # units under a bump; with fewer, one Newton step on counts is not reliable

PriorAt = Callable[[Units], Prior]


@storable("bumps")
@dataclass(frozen=True)
class Bumps:
    width: float
    centres: Array
    mirrored: bool  # each bump has a twin across the prior's centre, which keeps signs
    columns: Array  # covariates that multiply the bumps
    mean: Array
    sd: Array

    def __len__(self) -> int:
        return len(self.centres) * (1 + len(self.columns))

    def basis(self, family: Family, units: Units, prior: Prior) -> BumpBasis:
        return BumpBasis(self, family, units, prior)


class BumpBasis:
    """A bump of width l at c in the standardised prior adds l/√S · exp(-(√ρ u - c)² / 2S) to the
    log marginal, where ρ is the prior's share of u's variance and S = l² + 1 - ρ."""

    def __init__(self, bumps: Bumps, family: Family, units: Units, prior: Prior) -> None:
        # The mean of the components' sds, without the slab: rare wide ones would own a variance.
        weights, location = np.exp(prior.log_weight), prior.location
        spread = (weights[:-1] * np.sqrt(prior.spread[:-1])).sum(axis=0) ** 2
        location = (weights * location).sum(axis=0) if location.ndim == 2 else location
        self.coordinate, share = family.standardiser(units, location, spread)
        self.inverse_width = 1 / np.sqrt(bumps.width**2 + 1 - share)
        self.stretch = np.sqrt(share) * self.inverse_width
        self.bumps = bumps
        self.covariates = np.clip((units.x[:, bumps.columns] - bumps.mean) / bumps.sd, -2, 2).T

    def _shapes(self, u: Array) -> tuple[Array, Array]:
        centres = self.bumps.centres
        if self.bumps.mirrored:
            centres = np.r_[centres, -centres]
        distance = self.stretch * u - centres[:, None] * self.inverse_width
        exponent = -0.5 * distance * distance
        height = np.exp(exponent if np.iscomplexobj(u) else np.maximum(exponent, -300))
        height *= self.bumps.width * self.inverse_width
        return distance, height

    def _expand(self, rows: Array) -> Array:
        if self.bumps.mirrored:
            rows = rows[: len(rows) // 2] + rows[len(rows) // 2 :]
        if len(self.covariates) == 0:
            return rows
        return np.vstack([rows, *(rows * covariate for covariate in self.covariates)])

    def values(self, y: Array) -> Array:
        return self._expand(self._shapes(self.coordinate(y)[0])[1])

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        u, slope, bend = self.coordinate(y)
        distance, height = self._shapes(u)
        falling = distance * height
        second = (distance * falling - height) * (self.stretch * slope) ** 2
        if np.ndim(bend):
            second -= falling * (self.stretch * bend)
        falling *= -self.stretch * slope
        return self._expand(falling), self._expand(second)


@storable("correction")
@dataclass(frozen=True)
class Correction:
    bumps: Bumps
    coefficients: Array
    cov: Array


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
    path: RidgePath
    z: Array
    w: Array


def _matching(family: Family, bumps: Bumps, units: Units, prior: Prior) -> tuple[Array, Array]:
    def base(at: Units) -> Moments:
        return moments_of(family.posterior(at, prior))

    return family.matching(units, bumps.basis(family, units, prior), base)


def search_correction(
    training: Training, priors: list[Prior], prior_at: PriorAt, mirrored: bool
) -> Search:
    """Choose bumps and a penalty by leave-one-out loss plus one standard error, or choose none."""
    family, count = training.family, len(training.pilot)
    rows = [(np.nan, False, np.inf, 0.0, 0.0, 0.0)]
    best: _Candidate | None = None
    for bumps, z, w in _candidates(training, priors, mirrored) if count >= _LEAST_ROWS else ():
        path = RidgePath(z, w)
        losses = path.held_out_losses(PENALTIES)
        mean, error = losses.mean(axis=1), losses.std(axis=1) / np.sqrt(count)
        pick = int(np.argmin(mean + error))
        if mean[pick] + error[pick] < (best.bound if best else -1e-12):
            bound = mean[pick] + error[pick]
            best = _Candidate(bound, len(rows) + pick, bumps, PENALTIES[pick], path, z, w)
        curve = zip(PENALTIES / count, path.degrees_of_freedom(PENALTIES), mean, error, strict=True)
        rows += [(bumps.width, len(bumps.columns) > 0, *point) for point in curve]
    names = ("width", "interactions", "lambda", "edf", "cv", "cv_se")
    cv = {
        name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }
    if best and not _implies_a_prior(training, priors, best):
        best = None
    cv["selected"] = np.arange(len(rows)) == (best.row if best else 0)
    if best is None:
        return Search(None, np.zeros((0, count)), 0.0, cv)

    chosen = best.bumps

    def sums(units: Units) -> Sums:
        z, w = _matching(family, chosen, units, prior_at(units))
        return z @ z.T, w.sum(axis=1)

    whole = training.pilot_is_whole
    gram, total = (best.z @ best.z.T, best.w.sum(axis=1)) if whole else training.total(sums)
    inverse = ridge_inverse(gram, best.penalty)
    coefficients = -inverse @ total
    gradients = best.w + best.z * (coefficients @ best.z)
    cov = inverse @ (gradients @ gradients.T) @ inverse * (training.census.ordinary / count)
    held_out = best.path.held_out_solutions(best.penalty)
    return Search(
        Correction(chosen, coefficients, cov), held_out, float((inverse * gram).sum()), cv
    )


def _implies_a_prior(training: Training, priors: list[Prior], candidate: _Candidate) -> bool:
    """Data that scatter less than their noise draw a score with negative posterior variances."""
    family, z, negative = training.family, candidate.z, 0
    psi = -ridge_inverse(z @ z.T, candidate.penalty) @ candidate.w.sum(axis=1)
    for units, prior in zip(training.pilot.blocks(CHUNK_ROWS), priors, strict=True):
        score, slope = family.score_basis(candidate.bumps.basis(family, units, prior), units.y)
        base = moments_of(family.posterior(units, prior))
        negative += np.sum(family.moved(units, base, psi @ score, psi @ slope).variance < 0)
    return bool(negative < len(training.pilot) / 3)


def _candidates(
    training: Training, priors: list[Prior], mirrored: bool
) -> Iterator[tuple[Bumps, Array, Array]]:
    family, pilot = training.family, training.pilot
    chunks = list(zip(pilot.blocks(CHUNK_ROWS), priors, strict=True))
    numeric = [c for term in training.terms if term.kind != "factor" for c in term.columns]
    binary = [t.columns[0] for t in training.terms if t.kind == "factor" and len(t.columns) == 1]
    columns = np.array([c for c in numeric + binary if training.usable[c]][:_MOST_COVARIATES], int)
    none = np.zeros(0, dtype=int)
    for width in WIDTHS:
        steps = round(_REACH / width)
        centres = width * np.arange(0 if mirrored else -steps, steps + 1)
        plain = Bumps(width, centres, mirrored, none, np.zeros(0), np.zeros(0))
        parts = [_matching(family, plain, *chunk) for chunk in chunks]
        z, w = (np.hstack(side) for side in zip(*parts, strict=True))
        if family.discrete:
            squares = z * z
            held = squares.sum(axis=1) ** 2 > _LEAST_SUPPORT * np.square(squares).sum(axis=1)
            plain, z, w = replace(plain, centres=centres[held]), z[held], w[held]
        if len(plain) == 0:
            continue
        yield plain, z, w
        if len(columns) and width > WIDTHS[0]:
            mean, sd = training.x_mean[columns], training.x_sd[columns]
            factors = np.clip((pilot.x[:, columns] - mean) / sd, -2, 2).T
            z, w = (np.vstack([side, *(side * factor for factor in factors)]) for side in (z, w))
            yield replace(plain, columns=columns, mean=mean, sd=sd), z, w
