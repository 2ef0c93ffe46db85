"""Fit the correction in each frame, and average the fits by their leave-one-out loss."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from cfmodel._base.units import Array
from cfmodel._prior import defaults
from cfmodel._prior.bumps import Bumps, Correction, lay_out
from cfmodel._prior.fitted import FittedPrior, as_components
from cfmodel._prior.matching import Candidate, Matching
from cfmodel._tables.training import Training

_CV_COLUMNS = ("frame", "lambda", "edf", "cv", "cv_se")


class Average(NamedTuple):
    corrections: tuple[Correction, ...]
    cov: Array  # of their ψ
    edf: float
    optimism: Array | float  # what leaving each scored unit out of ψ adds to its loss
    cv: dict[str, Array]


NO_CORRECTION = Average((), np.zeros((0, 0)), 0.0, 0.0, {})


def fit_correction(training: Training, fitted: FittedPrior) -> Average:
    family, units, model = training.family, training.scored, fitted.model
    at, variance = fitted.at(units.x)
    base = as_components(family, fitted.base(at, variance))
    noise_sd = float(np.sqrt(np.quantile(family.working(units)[1], 0.25)))
    symmetric = not model.free_location and family.link.signed  # so that every sign is kept
    frames: list[tuple[Bumps, list[Candidate]]] = []
    for absolute in (False, True)[: 1 + (model.free_location and len(model.features) > 1)]:
        bumps = lay_out(model, at, noise_sd, absolute=absolute)
        components = as_components(family, fitted.bump_components(bumps, at, variance))
        matching, path = Matching(family, units, base, components), []
        for candidate in matching.path(_basis(bumps, symmetric)):
            path.append(candidate)
            if _log_weight(candidate) < max(map(_log_weight, path)) - 3:
                break
        frames.append((bumps, path))

    tried = [candidate for _, path in frames for candidate in path]
    weights = special.softmax([np.log(len(defaults.RIDGES)), *map(_log_weight, tried)])
    weights = np.maximum(weights - defaults.NEGLIGIBLE, 0)
    weights /= weights.sum()
    rest = iter(weights[1:])
    corrections, covs, edf, optimism = [], [], 0.0, np.zeros(len(units))
    for bumps, path in frames:
        own = np.array([next(rest) for _ in path])
        if (share := own.sum()) > 0:
            mean = {
                name: np.tensordot(own / share, [getattr(each, name) for each in path], 1)
                for name in ("psi", "cov", "edf", "optimism")
            }
            corrections.append(Correction(bumps, mean["psi"], float(share)))
            covs.append(mean["cov"])
            edf, optimism = edf + share * mean["edf"], optimism + share * mean["optimism"]
    cv = _cv_table(frames, len(units))
    cv.update(weight=weights, selected=np.arange(len(weights)) == weights.argmax())
    cov = linalg.block_diag(np.zeros((0, 0)), *covs)
    return Average(tuple(corrections), cov, float(edf), matching.unit * optimism, cv)


def _basis(bumps: Bumps, symmetric: bool) -> Array:
    """A square root of K, the prior covariance of ψ: Ornstein-Uhlenbeck along the grid."""
    distance = np.abs(bumps.points[:, None] - bumps.points)
    root = np.linalg.cholesky(np.exp(-distance / defaults.CORRELATION_LENGTH))
    if symmetric:
        root = (root + root[::-1]) / np.sqrt(2)
    return linalg.block_diag(np.diag(defaults.BASE_TILT_SDS), root)


def _error(candidate: Candidate) -> float:
    """Of the total held-out loss: from sampling, and from an error that all variances share."""
    sampling = candidate.held_out.std() * np.sqrt(len(candidate.held_out))
    return float(np.hypot(sampling, defaults.VARIANCE_ERROR * candidate.scatter))


def _log_weight(candidate: Candidate) -> float:
    """The loss is on the scale of a deviance. A candidate is charged one standard error of it."""
    return float(-candidate.held_out.sum() - _error(candidate)) / 2


def _cv_table(frames: list[tuple[Bumps, list[Candidate]]], count: int) -> dict[str, Array]:
    rows = [("relative", np.inf, 0.0, 0.0, 0.0)]
    for bumps, path in frames:
        rows += [
            (bumps.frame, each.ridge / count, each.edf, each.held_out.mean(), _error(each) / count)
            for each in path
        ]
    columns = zip(_CV_COLUMNS, zip(*rows, strict=True), strict=True)
    return {name: np.array(column) for name, column in columns}
