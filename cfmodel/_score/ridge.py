"""The ridge solution of score matching, and its closed-form leave-one-out criterion.

The objective is Σᵢ (ψᵀZᵢ)² + 2 ψᵀWᵢ + penalty · ψᵀψ (section 2.3 of the paper, where the penalty
is nλ). Z and W have shape (basis functions, n).
"""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array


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
