"""The weighted Hyvärinen loss, its ridge solution, and the choice of h and λ by leave-one-out.

The objective is Σᵢ (ψᵀZᵢ)² + 2 ψᵀWᵢ + penalty · ψᵀψ (section 2.3 of the paper, where the penalty
is nλ). Z and W have shape (basis functions, n).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family
from cfmodel._score.basis import PaperDesign
from cfmodel._score.tweedie import tweedie
from cfmodel._tables.training import Training


def ridge_inverse(gram: Array, penalty: float) -> Array:
    """M = (ZZᵀ + penalty · I)⁻¹. The solution is ψ = -M ΣᵢWᵢ."""
    values, vectors = _spectrum(gram)
    return (vectors / (values + penalty)) @ vectors.T


def _spectrum(gram: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(gram)
    return np.maximum(values, 0), vectors


class RidgePath:
    """Solutions for any penalty, from one eigendecomposition."""

    def __init__(self, z: Array, w: Array) -> None:
        self._values, self._vectors = _spectrum(z @ z.T)
        self._z, self._w = self._vectors.T @ z, self._vectors.T @ w
        self._total = self._w.sum(axis=1)

    def degrees_of_freedom(self, penalties: Array) -> Array:
        return (self._values / (self._values + penalties[:, None])).sum(axis=1)

    def held_out_losses(self, penalties: Array) -> Array:
        """Each unit's loss under the fit that leaves it out; shape (penalties, n)."""
        z, w = self._z, self._w
        inverse = 1 / (self._values + penalties[:, None])
        psi = -inverse * self._total
        z_m_w = inverse @ (z * w)
        fitted = (psi @ z + z_m_w) / np.maximum(1 - inverse @ (z * z), 1e-12)
        return fitted * (fitted + 2 * z_m_w) + 2 * (psi @ w + inverse @ (w * w))

    def held_out_solutions(self, penalty: float) -> Array:
        """ψ without unit i, in column i."""
        z, w = self._z, self._w
        inverse = 1 / (self._values + penalty)
        psi = -inverse * self._total
        fitted = (psi @ z + inverse @ (z * w)) / np.maximum(1 - inverse @ (z * z), 1e-12)
        return self._vectors @ (psi[:, None] + inverse[:, None] * (w + z * fitted))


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
