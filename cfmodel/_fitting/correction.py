"""Fit the correction in each frame, and average the fits by their leave-one-out loss."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family
from cfmodel._families.gamma import Gamma
from cfmodel._fitting.matching import Candidate, Loss, Matching
from cfmodel._prior.bumps import Bumps, Correction
from cfmodel._prior.fitted import FittedPrior
from cfmodel._prior.held_out import without_each
from cfmodel._prior.model import Predictors, PriorModel
from cfmodel._tables.training import Training
from cfmodel._tuning import prior as tuning

Path = tuple[Bumps, list[Candidate]]  # a frame, and its fits for falling λ
_CV_COLUMNS = ("frame", "lambda", "edf", "cv", "cv_se")


class Average(NamedTuple):
    corrections: tuple[Correction, ...]
    cov: Array  # of their ψ
    edf: float
    optimism: Array | float  # what leaving each scored unit out of ψ adds to its loss
    cv: dict[str, Array]


NO_CORRECTION = Average((), np.zeros((0, 0)), 0.0, 0.0, {})


def fit_correction(training: Training, fitted: FittedPrior) -> Average:
    """A large table's few rows decide first whether a frame is worth the time of all of them."""
    model, family, count = fitted.model, training.family, len(training.scored)
    if _hidden_by_groups(training, fitted):
        return NO_CORRECTION

    def paths(rows: Array, frames: list[bool]) -> list[Path]:
        return _paths(family, fitted, training.pilot.take(rows), frames)

    absolute = [False, True][: 1 + (model.parts.centre.stop > 1)]
    if count > 2 * tuning.SAMPLE_ROWS:
        few = training.thinned_rows(tuning.SAMPLE_ROWS // 2)
        frames = paths(few := few[few < count], absolute)
        absolute = [b.absolute for b, path in frames if max(map(_log_weight, path)) > 0]
        if not absolute:
            return _average(frames, len(few), usable=False)
    frames = paths(np.arange(count), absolute)
    return _average(frames, count, usable=True) if frames else NO_CORRECTION


def _hidden_by_groups(training: Training, fitted: FittedPrior) -> bool:
    """Small groups' effects are so unsure that a correction would fit the shape of their error."""
    model, error = fitted.model, fitted.error.centre
    if not error.has_levels:
        return False
    design = model.designs(training.thinned(tuning.SAMPLE_ROWS)).centre
    own = model.scale**2 * error.variance_parts(design)[1]
    return bool(tuning.SPIKE_RESOLUTION * np.median(own) > fitted.variances[0].sd ** 2)


def _paths(family: Family, fitted: FittedPrior, units: Units, frames: list[bool]) -> list[Path]:
    if len(units) < 2:
        return []
    # Units lie nearer to an m that was fitted to them, which would pass for a sharper prior.
    model, local = fitted.model, without_each(fitted, family, units, shape=False)
    base = fitted.uncorrected(family, local)
    noise_sd = float(np.sqrt(np.quantile(family.working(units)[1], 0.25)))
    symmetric = not model.free_location and family.link.signed  # so that every sign is kept
    loss, paths = Loss(family, units, base, fitted.spikes), []
    for absolute in frames if loss.usable else ():
        bumps = _lay_out(
            model, local.at, noise_sd, absolute=absolute, inverse_gamma=isinstance(family, Gamma)
        )
        components = fitted.bump_components(family, bumps, local)
        path: list[Candidate] = []
        for candidate in Matching(loss, components).path(_basis(bumps, symmetric)):
            path.append(candidate)
            if len(path) > 1 and _log_weight(candidate) < min(
                _log_weight(path[-2]), max(0, *map(_log_weight, path)) - 1
            ):
                break
        paths.append((bumps, path))
    return paths


def _lay_out(
    model: PriorModel, at: Predictors, noise_sd: float, *, absolute: bool, inverse_gamma: bool
) -> Bumps:
    """A grid that spans the prior, and is as fine as a unit with this noise can show."""
    tails = model.tails(at)[: len(model.tau_multiples), 0]
    usual = float(tails @ model.tau_multiples / tails.sum())
    origin = float(at.skew) * usual / 2  # midway between the spike and the rest
    unit, tau = float(np.hypot(usual, origin)), model.scale * np.exp(0.5 * at.log_spread).mean()
    sd = float(unit * tau)
    if absolute:
        origin = float(at.fitted[0].mean() + origin * tau)
        unit = sd = float(np.hypot(sd, at.fitted[0].std()))
    spacing = tuning.BUMP_SPACING * noise_sd / sd
    step = np.clip(spacing, tuning.FINEST_SPACING, tuning.CORRELATION_LENGTH) / tuning.BUMP_CORE
    count = int(np.arcsinh(tuning.BUMP_REACH / tuning.BUMP_CORE) / step)
    angles = step * np.arange(-count, count + 1)
    points, spacings = np.sinh(angles), step * np.cosh(angles)
    return Bumps(
        tuning.BUMP_CORE * points,
        tuning.BUMP_CORE * spacings,
        unit,
        origin,
        absolute,
        tails,
        inverse_gamma,
        tuning.BUMP_WIDTH,
    )


def _average(frames: list[Path], count: int, *, usable: bool) -> Average:
    tried = [candidate for _, path in frames for candidate in path]
    log_weights = np.array([_log_weight(each) if usable else -np.inf for each in tried])
    # A fit counts by how far its odds against no correction exceed 1, so an idle one has no part.
    most = log_weights.max(initial=0)
    excess = np.maximum(np.exp(log_weights - most) - np.exp(-most), 0)
    weights = np.r_[len(tuning.RIDGES) * np.exp(-most), excess]
    weights /= weights.sum()
    corrections, covs, edf, optimism, start = [], [], 0.0, 0.0, 1
    for bumps, path in frames:
        own, start = weights[start : start + len(path)], start + len(path)
        share = max(own.sum() - tuning.LEAST_SHARE, 0) / (1 - tuning.LEAST_SHARE)
        own *= share / max(own.sum(), 1e-300)
        if share > 0:
            mean = {
                name: np.tensordot(own / share, [getattr(each, name) for each in path], 1)
                for name in ("psi", "cov", "edf", "optimism")
            }
            corrections.append(Correction(bumps, mean["psi"], float(share)))
            covs.append(mean["cov"])
            edf, optimism = edf + share * mean["edf"], optimism + share * mean["optimism"]
    weights[0] = max(1 - weights[1:].sum(), 0)
    cv = _cv_table(frames, count)
    cv.update(weight=weights, selected=np.arange(len(weights)) == weights.argmax())
    cov = linalg.block_diag(np.zeros((0, 0)), *covs)
    return Average(tuple(corrections), cov, float(edf), optimism, cv)


def _basis(bumps: Bumps, symmetric: bool) -> Array:
    """A square root of K, the prior covariance of ψ: Ornstein-Uhlenbeck along the grid."""
    distance = np.abs(bumps.points[:, None] - bumps.points)
    root = np.linalg.cholesky(np.exp(-distance / tuning.CORRELATION_LENGTH))
    if symmetric:
        root = (root + root[::-1]) / np.sqrt(2)
    return linalg.block_diag(np.diag(tuning.BASE_TILT_SDS), root)


def _error(candidate: Candidate) -> float:
    """The standard error of the total held-out loss."""
    return float(candidate.held_out.std() * np.sqrt(len(candidate.held_out)))


def _log_weight(candidate: Candidate) -> float:
    """The loss is on the scale of a deviance. A candidate is charged one standard error of it.

    A score is blind to how mass is split between distant modes, so the likelihood must agree.
    """
    by_score = float(-candidate.held_out.sum() - _error(candidate)) / 2
    evidence = min(by_score, candidate.loglik - candidate.edf)
    return min(evidence, evidence / tuning.TEMPERATURE)


def _cv_table(frames: list[Path], count: int) -> dict[str, Array]:
    rows = [("relative", np.inf, 0.0, 0.0, 0.0)]
    for bumps, path in frames:
        rows += [
            (bumps.frame, each.ridge / count, each.edf, each.held_out.mean(), _error(each) / count)
            for each in path
        ]
    columns = zip(_CV_COLUMNS, zip(*rows, strict=True), strict=True)
    return {name: np.array(column) for name, column in columns}
