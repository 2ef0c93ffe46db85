"""Negative binomial regression of many genes at once: its mode, and its integral.

Arrays have a column for each problem, which is one gene at one dispersion. With r = 1 / dispersion
and η = log(mean / r), a count y adds y η − (y + r) log(1 + exp η) to the log likelihood.

A block's intercept has a flat prior. That amounts to conditioning on the block's total, so the
chances of all the ways to share those reads add up to one, at any fold change and dispersion.
Laplace's method breaks that sum where the dispersion is large. Its error is small in any one gene,
but thousands of sparse genes share it, and the prior would take it for evidence of large effects.
So such blocks are integrated numerically.

The other columns are left to Laplace's method. Their coefficients have a multivariate t prior,
which keeps the integrand near a normal where reads are few, and yields where they are many.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from cfmodel._base.units import Array
from cfmodel._numerics.special import dot
from cfmodel._tuning import counts as tuning

_ROUNDING = 1e-8
_LAST_STEP, _MOST_STEPS = 0.05, 60  # the error after a step is about half of its square
_LONGEST_STEP = 1.5
_TINY = 1e-12
# A block's integrand falls toward high means at the rate Σr. Below this rate it has a long tail.
_LONG_TAILED = 4.0
_STEPS = 0.45 * np.arange(-6, 13)
_SHIFTS, _WIDTHS = 1.5 * np.sinh(_STEPS), 1.5 * 0.45 * np.cosh(_STEPS)


@dataclass(frozen=True)
class BlockDesign:
    """Blocks of samples with an intercept each, and the columns that those leave to be spanned.

    So arranged, a factor of many levels costs no more than one of few.
    """

    blocks: Any  # sparse indicators, (blocks, samples); a sample is in at most one
    columns: Array  # (samples, columns), orthogonal, and each as long as a column of ±1/2

    @cached_property
    def matrix(self) -> Any:
        """From the coefficients, with the blocks' first, to the samples."""
        return _dense_or_sparse(sparse.hstack([self.blocks.T, sparse.csr_array(self.columns)]))

    @cached_property
    def transposed(self) -> Any:
        return _dense_or_sparse(self.matrix.T)

    @cached_property
    def block_sums(self) -> Any:
        return _dense_or_sparse(self.blocks)

    @cached_property
    def crossed(self) -> Any:
        """The product of each block with each column; (columns × blocks, samples)."""
        return _dense_or_sparse(
            sparse.vstack([self.blocks.multiply(each) for each in self.columns.T])
        )

    @cached_property
    def squared(self) -> Array:
        """The product of each two columns; (columns², samples)."""
        return np.einsum("si,sj->ijs", self.columns, self.columns).reshape(-1, len(self.columns))

    def with_column(self, column: Array) -> BlockDesign:
        return BlockDesign(self.blocks, np.column_stack([self.columns, column]))

    def informative(self, reads: Array) -> Array:
        """The samples outside empty blocks, whose intercepts can be as low as they like."""
        return self.block_sums.T @ (self.block_sums @ reads == 0) == 0

    @property
    def count(self) -> int:
        return int(self.blocks.shape[0])


def _dense_or_sparse(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix)
    return matrix.toarray() if np.prod(matrix.shape) <= 16 * matrix.nnz else matrix


def arrange(space: Array, design: Array) -> BlockDesign:
    """Blocks and columns that span the columns of `space`. The blocks are sought in `design`."""
    basis = linalg.orth(space / np.linalg.norm(space, axis=0)) if space.size else space
    cells = np.unique(design, axis=0, return_inverse=True)[1].ravel()
    shared = np.flatnonzero(np.bincount(cells) > 1)
    candidates = np.column_stack([design == design.max(axis=0), cells[:, None] == shared])

    def spanned(members: Array) -> Array:
        return np.abs(members - basis @ (basis.T @ members)).max(axis=0) < _ROUNDING

    candidates = candidates[:, spanned(candidates)]
    blocks, free = [], np.ones(len(design), dtype=bool)
    for members in candidates.T[np.argsort(candidates.sum(axis=0), kind="stable")]:
        # What is left of a group may be a block too, as its first subject is in a nested design.
        left = members & free
        if free[members].all() or (left.any() and spanned(left)):
            blocks.append(left)
            free &= ~left
    if free.any() and spanned(free):
        blocks.append(free)
    indicators = np.array(blocks, dtype=float).reshape(-1, len(design))
    rest = basis - indicators.T @ (indicators @ basis / indicators.sum(axis=1, keepdims=True))
    columns = np.linalg.svd(rest, full_matrices=False)[0][:, : basis.shape[1] - len(blocks)]
    return BlockDesign(sparse.csr_array(indicators), columns * np.sqrt(len(design)) / 2)


def separate(design: Array, contrast: Array) -> tuple[Array, Array]:
    """The column whose coefficient is the contrast, and the nuisance columns, orthogonal to it."""
    norms = np.linalg.norm(design, axis=0)
    design, contrast = design / norms, contrast / norms
    weights = np.linalg.pinv(design).T @ contrast
    return weights / (weights @ weights), design @ linalg.null_space(contrast[None])


class GeneCounts(NamedTuple):
    """Each has the shape (samples, genes)."""

    counts: Array
    log_sizes: Array
    weights: Array

    def take(self, genes: Array) -> GeneCounts:
        return GeneCounts(*(values[:, genes] for values in self))

    def repeated(self, times: int) -> GeneCounts:
        return GeneCounts(*(np.tile(values, times) for values in self))


class _NewtonStep(NamedTuple):
    step: Array
    gain: Array  # in the log likelihood, that the step promises; none if it had to be cut
    block_hessian: Array
    pivots: Array  # of the columns' curvature, once the blocks are allowed for


class NegativeBinomial:
    """The likelihood of some genes at known dispersions, which broadcast against the counts."""

    def __init__(
        self,
        design: BlockDesign,
        genes: GeneCounts,
        log_dispersion: Array,
        ridge: float = 0.0,
        widening: Array | float = 1.0,
    ) -> None:
        """`widening` multiplies each gene's scale of the t prior.

        A small `ridge` replaces that prior, which suits a mode and not an integral.
        """
        self.design, self._fixed_ridge, size = design, ridge, np.exp(-log_dispersion)
        self.reads = genes.counts * genes.weights
        self.totals = design.transposed @ self.reads
        self.empty = self.totals[: design.count] == 0
        self.weights = genes.weights * design.informative(self.reads)
        self.trials = self.reads + self.weights * size
        self.offset = genes.log_sizes + log_dispersion
        self._genes, self._size = genes, size
        self._scale = np.broadcast_to(tuning.NUISANCE_SCALE * widening, self.reads.shape[1])
        rates = design.block_sums @ (self.weights * size)
        self._long = (rates < _LONG_TAILED) & ~self.empty

    def constant(self) -> Array:
        """The part of the log likelihood that depends on the dispersion alone."""
        rising = special.gammaln(self._genes.counts + self._size) - special.gammaln(self._size)
        return dot(self.weights, rising)

    def _start(self, shift: Array | float) -> Array:
        design, sizes = self.design, np.exp(self._genes.log_sizes + shift)
        coefficients = np.zeros(self.totals.shape)
        coefficients[: design.count] = np.log(
            (self.totals[: design.count] + _TINY)
            / (design.block_sums @ (sizes * self.weights) + _TINY)
        )
        return coefficients

    def maximise(self, start: Array | None = None, shift: Array | float = 0.0) -> Array:
        """The mode, when `shift` is added to the log means."""
        start = self._start(shift) if start is None else start
        coefficients, moving = start.copy(), np.arange(start.shape[1])
        current, given = start, [self.offset + shift, self.trials, self.totals, self._scale]
        for _ in range(_MOST_STEPS):
            offset, trials, totals, scale = given
            _, rest, expected = _shares(offset + self.design.matrix @ current, trials)
            step = self._newton(
                current, self._ridge(current, scale), totals, expected, expected * rest
            ).step
            coefficients[:, moving] = current = current + step
            far = np.flatnonzero(np.abs(step).max(axis=0, initial=0) > _LAST_STEP)
            if len(far) == 0:
                break
            moving, current = moving[far], current.take(far, axis=1)
            given = [values.take(far, axis=-1) for values in given]
        return coefficients

    def means(self, mode: Array) -> Array:
        return np.exp(np.clip(self._genes.log_sizes + self.design.matrix @ mode, -200, 200))

    def deviance_residuals(self, mode: Array) -> Array:
        y, mean, size = self._genes.counts, self.means(mode), self._size
        half = special.xlogy(y, y / mean) - (y + size) * np.log((y + size) / (mean + size))
        return np.sign(y - mean) * np.sqrt(2 * self.weights * np.maximum(half, 0))

    def information(self, mode: Array) -> Array:
        """On the last column's coefficient, with the others unknown."""
        _, rest, expected = _shares(self.offset + self.design.matrix @ mode, self.trials)
        ridge = self._ridge(mode, self._scale)
        return self._newton(mode, ridge, self.totals, expected, expected * rest).pivots[-1]

    def log_integral(self, mode: Array, shift: Array | float = 0.0) -> Array:
        """Up to `constant`, and to a term that depends on the counts alone."""
        design = self.design
        log_odds = self.offset + shift + design.matrix @ mode
        odds, rest, expected = _shares(log_odds, self.trials)
        curvature = expected * rest
        width, ridge = design.columns.shape[1], self._ridge(mode, self._scale)
        newton = self._newton(mode, ridge, self.totals, expected, curvature, _laplace_share(width))
        total = dot(self.reads, log_odds) - dot(self.trials, np.log1p(odds))
        if width:
            log_prior = (tuning.NUISANCE_DF + width) * np.log(ridge)
            total += 0.5 * (log_prior - np.log(newton.pivots).sum(axis=0))

        # The width of the beta integrand with the same second and third derivatives, by Gosper's
        # form of Stirling's formula. A block whose samples share one mean has just that form.
        block_hessian = newton.block_hessian
        skew = (design.block_sums @ (curvature * rest)) / block_hessian
        small = 1 / (6 * block_hessian)
        both = skew * (1 - skew) * small
        widths = np.sqrt((1 + small * (1 + both)) / ((1 + both) * block_hessian))
        widths[self.empty] = 1
        if len(some := np.flatnonzero(self._long.any(axis=0))):
            exact = self._widths(odds.take(some, axis=1), rest.take(some, axis=1), some)
            widths[:, some] = np.where(self._long[:, some], exact, widths[:, some])
        return total + newton.gain + np.log(widths).sum(axis=0)

    def _widths(self, odds: Array, rest: Array, some: Array) -> Array:
        """Each block's integral over its height at the mode, in units of √(2π)."""
        share, trials = odds * rest, self.trials.take(some, axis=1)
        totals = self.totals[: self.design.count].take(some, axis=1)
        widths, terms = np.zeros(totals.shape), np.empty(share.shape)
        for shift, width in zip(_SHIFTS, _WIDTHS, strict=True):
            np.multiply(share, np.exp(shift), out=terms)
            terms += rest
            np.log(terms, out=terms)
            terms *= trials
            height = totals * shift
            height -= self.design.block_sums @ terms
            np.exp(np.maximum(height, -50, out=height), out=height)
            height *= width
            widths += height
        return widths / np.sqrt(2 * np.pi)

    def _ridge(self, at: Array, scale: Array) -> Array | float:
        """The precision of the normal whose log has the t prior's slope here."""
        own = at[self.design.count :]
        if self._fixed_ridge or not len(own):
            return self._fixed_ridge
        return (tuning.NUISANCE_DF + len(own)) / (tuning.NUISANCE_DF * scale**2 + dot(own, own))

    def _newton(
        self,
        at: Array,
        ridge: Array | float,
        totals: Array,
        expected: Array,
        curvature: Array,
        prior_share: float = 1.0,
    ) -> _NewtonStep:
        design, count, width = self.design, self.design.count, self.design.columns.shape[1]
        score = totals - design.transposed @ expected
        block_hessian = design.block_sums @ curvature + _TINY
        step = score[:count] / block_hessian
        gain = 0.5 * dot(step * (np.abs(step) < _LONGEST_STEP), score[:count])
        if width == 0:
            return _NewtonStep(_damped(step), gain, block_hessian, np.ones((0, len(gain))))
        crossed = design.crossed @ curvature if count else score[:0]
        crossed = crossed.reshape(width, count, len(gain))
        ratios = crossed / block_hessian
        matrix = (design.squared @ curvature).reshape(width, width, -1)
        matrix -= np.einsum("ibm,jbm->ijm", crossed, ratios)
        matrix[np.arange(width), np.arange(width)] += prior_share * ridge
        left = score[count:] - ridge * at[count:] - np.einsum("ibm,bm->im", crossed, step)
        own, pivots = _solve(matrix, left.copy())
        longest = np.abs(design.columns @ own).max(axis=0) + _TINY
        gain = (gain + 0.5 * dot(own, left)) * (longest < _LONGEST_STEP)
        own *= _damped(longest) / longest
        step = _damped(step) - np.einsum("ibm,im->bm", ratios, own)
        return _NewtonStep(np.vstack([step, own]), gain, block_hessian, pivots)


def residual_shares(design: Array, log_ratios: Array | float = 0.0) -> Array:
    """One less each sample's leverage at high counts, given the logs of its relative dispersion."""
    basis = np.linalg.qr(design * np.exp(-0.5 * log_ratios))[0]
    return np.maximum(1 - np.square(basis).sum(axis=1), 0)


def _laplace_share(width: int) -> float:
    """The share of the prior's curvature with which Laplace's method gives the prior's integral."""
    half = (tuning.NUISANCE_DF + width) / 2
    log_ratio = special.gammaln(half) - special.gammaln(tuning.NUISANCE_DF / 2)
    return float(np.exp(2 * log_ratio / max(width, 1)) / half)


def _shares(log_odds: Array, trials: Array) -> tuple[Array, Array, Array]:
    """exp η, 1 / (1 + exp η), and the count at which the score would be zero."""
    odds = np.exp(np.minimum(log_odds, 200))
    rest = np.reciprocal(1 + odds)
    expected = odds * rest
    expected *= trials
    return odds, rest, expected


def _damped(step: Array) -> Array:
    """The curvature changes at most e-fold in a unit, so a short step cannot overshoot far."""
    return step.clip(-_LONGEST_STEP, _LONGEST_STEP)


def _solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Gaussian elimination in place, on many small systems at once: the solutions and pivots."""
    size = len(right)
    for i in range(size):
        np.maximum(matrix[i, i], _TINY, out=matrix[i, i])  # as it is but for rounding
        factors = matrix[i + 1 :, i] / matrix[i, i]
        matrix[i + 1 :, i + 1 :] -= factors[:, None] * matrix[i, i + 1 :]
        right[i + 1 :] -= factors * right[i]
    for i in reversed(range(size)):
        right[i] = (right[i] - dot(matrix[i, i + 1 :], right[i + 1 :])) / matrix[i, i]
    return right, matrix[np.arange(size), np.arange(size)]
