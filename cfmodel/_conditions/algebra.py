"""Cholesky factors and inverses of many small matrices at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._numerics.special import dot

_TILE_NUMBERS = 120_000  # in one stack of matrices, to stay in the cache
_LEAST_TILE = 96


class Solved(NamedTuple):
    """For each matrix M and vector b."""

    pivots: Array  # (m, n), the diagonal of M's Cholesky factor
    whitened: Array  # (m, n); `root` times it is M⁻¹b
    root: Array  # (m, m, n), with root root' = M⁻¹; empty unless it was asked for

    @property
    def log_density(self) -> Array:
        """(b'M⁻¹b - log det M) / 2."""
        return 0.5 * dot(self.whitened, self.whitened) - np.log(self.pivots).sum(axis=0)

    @property
    def mean(self) -> Array:
        return np.einsum("ijn,jn->in", self.root, self.whitened)


def tiles(count: int, size: int, numbers: int = _TILE_NUMBERS) -> Iterator[slice]:
    """Even slices of `count` matrices that each have `size` rows."""
    parts = max(-(-count // max(numbers // size**2, _LEAST_TILE)), 1)
    for part in range(parts):
        yield slice(count * part // parts, count * (part + 1) // parts)


def solve(first: Array, second: Array, vector: Array, *, invert: bool) -> Solved:
    """For M = first + second, which broadcast to (m, m, ...), and b of shape (m, ...).

    Rows that are put under M come out multiplied by the inverse of its factor, so one sweep solves
    for b and inverts too.
    """
    size, _, *batch = np.broadcast_shapes(first.shape, second.shape)
    work = np.empty((size + 1 + size * invert, size, *batch))
    np.add(first, second, out=work[:size])
    work[size] = vector
    work = work.reshape(len(work), size, -1)
    if invert:
        work[size + 1 :] = np.eye(size)[:, :, None]
    pivots = np.einsum("iin->in", work[:size])  # a view
    floor = 1e-15 * pivots  # a pivot under this is rounding error
    for j in range(size):
        rows = work[j : size + j + 2]
        column = rows[:, j]
        if j:
            column -= np.einsum("ikn,kn->in", rows[:, :j], rows[0, :j])
        np.maximum(column[0], floor[j], out=column[0])
        column *= 1 / np.sqrt(column[0])
    return Solved(pivots, work[size], work[size + 1 :])


def squared(root: Array) -> Array:
    """Each unit's root root'. A root is upper triangular, as `solve` gives it, or one column."""
    size, rank, count = root.shape
    out = np.empty((size, size, count))
    for i in range(size):
        own = root[: i + 1, min(i, rank - 1) :]
        out[i, : i + 1] = out[: i + 1, i] = np.einsum("jkn,kn->jn", own, own[i])
    return out


def summed_square(root: Array) -> Array:
    """The sum of `squared` over the units."""
    flat = root.reshape(len(root), -1)
    return flat @ flat.T


def add_by_unit(total: Array, rows: Array, units: Array, values: Array) -> None:
    """total[rows, units] += values, where units may repeat.

    `rows` counts through all its axes but the last, as NumPy's `at` is quick along only one.
    """
    assert total.flags.c_contiguous  # or the sums would go to a copy
    places = rows.reshape(-1, 1) * total.shape[-1] + units
    np.add.at(total.ravel(), places.ravel(), values.ravel())


def inverse(covariance: Array) -> Array:
    """Of one covariance or a stack of them, whose conditions may be in very different units."""
    sd = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
    outer = sd[..., None] * sd[..., None, :]
    out = np.linalg.inv(covariance / outer) / outer
    return (out + np.swapaxes(out, -1, -2)) / 2


def symmetric_roots(covariances: Array, sds: Array) -> Array:
    """Square roots of a stack of shape (n, m, m), whose conditions have about these `sds`."""
    values, vectors = np.linalg.eigh(covariances / np.outer(sds, sds))
    return sds[:, None] * (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.transpose(0, 2, 1)
