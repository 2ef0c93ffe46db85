"""The weighted Hyvärinen loss Σᵢ (ψᵀZᵢ)² + 2 ψᵀWᵢ, and the choice of h and λ by leave-one-out."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family
from cfmodel._score.basis import PaperDesign
from cfmodel._score.ridge import RidgePath
from cfmodel._score.tweedie import tweedie
from cfmodel._tables.training import Training


def weighted_matching(
    family: Family, design: PaperDesign, units: Units, a: int, scale: float
) -> tuple[Array, Array]:
    z, w, weight = tweedie(family).published_matching(units, design.basis(family, units), a)
    return z * np.sqrt(weight / scale), w * (weight / scale)


class Tuned(NamedTuple):
    loss: float
    design: PaperDesign
    penalty: float
    path: RidgePath
    z: Array
    w: Array


def tune(
    training: Training, design: PaperDesign, bandwidths: Array, lambdas: Array, a: int, scale: float
) -> tuple[Tuned, dict[str, Array]]:
    pilot, best, rows = training.pilot, None, []
    penalties = lambdas * len(pilot)
    for bandwidth in bandwidths if design.kernels else bandwidths[:1]:
        design = replace(design, bandwidth=float(bandwidth))
        z, w = weighted_matching(training.family, design, pilot, a, scale)
        path = RidgePath(z, w)
        losses = path.held_out_losses(penalties)
        mean, error = losses.mean(axis=1), losses.std(axis=1) / np.sqrt(len(pilot))
        if best is None or mean.min() < best.loss:
            best = Tuned(mean.min(), design, penalties[mean.argmin()], path, z, w)
        freedom = path.degrees_of_freedom(penalties)
        rows.append([np.full(len(lambdas), bandwidth), lambdas, freedom, mean, error])
    assert best is not None
    cv = dict(zip(("h", "lambda", "edf", "cv", "cv_se"), np.hstack(rows), strict=True))
    cv["selected"] = np.arange(len(cv["cv"])) == cv["cv"].argmin()
    return best, cv
