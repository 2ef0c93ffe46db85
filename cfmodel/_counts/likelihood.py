"""Each gene's likelihood for one contrast θ.

A count is negative binomial, with the gene's own dispersion φ and

    log mean = log size factor + x θ + Z γ

where x and Z together span the design. The steps are:

1. Integrate θ and γ out at a lattice of dispersions (`integral.py`), and learn the dispersion's
   prior from all the genes (`dispersion.py`).
2. At a few values of θ about the gene's estimate, integrate γ out, and then φ over its posterior.
3. Turn that curve into a mixture of normals (`curves.py`), for which the posterior is exact.

No step sees the effect's prior, so one likelihood serves every formula.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.progress import progress
from cfmodel._base.units import Array
from cfmodel._counts import curves, dispersion
from cfmodel._counts.integral import Genes, Integrand
from cfmodel._counts.layout import Layout, arrange, separate
from cfmodel._tables.threads import map_in_order, one_blas_thread
from cfmodel._tables.training import reuse_chunk_memory

_CHUNK_NUMBERS = 40_000  # in one array of samples by problems, to stay in the cache
# The raw estimate is found with this many reads added to a gene, so that an empty group has one.
_ADDED_READS = 1.0
# However few the reads, a likelihood can bend within this change in a log mean.
_WIDEST_UNIT = 0.8


@dataclass(frozen=True)
class Experiment:
    counts: Array  # (genes, samples)
    size_factors: Array  # (samples,) or (genes, samples)
    design: Array  # (samples, coefficients), of full rank
    contrast: Array  # (coefficients,)
    weights: Array | None = None  # (genes, samples)

    def take(self, rows: Array) -> Experiment:
        sizes = self.size_factors[rows] if self.size_factors.ndim == 2 else self.size_factors
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, counts=self.counts[rows], size_factors=sizes, weights=weights)

    def genes(self, rows: Array) -> Genes:
        some = self.take(rows)
        weights = 1.0 if some.weights is None else some.weights
        parts = np.broadcast_arrays(np.rint(some.counts), np.log(some.size_factors), weights)
        return Genes(*(np.array(each.T, dtype=float, order="C") for each in parts))


class Likelihoods(NamedTuple):
    """For log2 fold changes. The last axis of each array runs over the genes."""

    estimate: Array
    variance: Array
    log_weights: Array
    means: Array
    variances: Array
    dispersions: Array  # the gene's own estimate, the prior's mode, and the posterior's median


@one_blas_thread()
def gene_likelihoods(experiment: Experiment, rows: Array, expr: Array) -> tuple[Likelihoods, bool]:
    """For the genes in `rows`, whose log mean counts are `expr`; and whether all converged."""
    reuse_chunk_memory()
    design, order = experiment.design, np.argsort(expr, kind="stable")
    rows, expr = rows[order], expr[order]
    residual_df = design.shape[0] - design.shape[1]
    grid, interpolation = dispersion.fine_grid(residual_df)
    whole = arrange(design, design)

    def profile(part: slice) -> Array:
        return _dispersion_profile(whole, experiment.genes(rows[part]))

    profiles = _in_chunks(profile, len(rows), _chunk(whole, 1), "Dispersions")
    fine = profiles.T @ interpolation.T
    fine -= fine.max(axis=1, keepdims=True)
    prior = dispersion.fit_dispersion_prior(grid, np.exp(np.maximum(fine, -200)), expr)

    tested, nuisance = separate(design, experiment.contrast)
    span, layout, scores = np.ptp(np.r_[tested, 0]), arrange(nuisance, design), _scores(residual_df)
    trace = partial(_trace, layout, tested / span, grid, scores)

    def curve(part: slice) -> Array:
        log_prior = prior.log_density(grid, expr[part])
        return trace(experiment.genes(rows[part]), fine[part].T, log_prior)

    found = _in_chunks(curve, len(rows), _chunk(layout, len(scores)), "Fold changes")
    estimate, variance, median = found[:3]
    log_weights, means, variances = found[3:].reshape(3, curves.COMPONENTS, -1)
    unit = 1 / (span * np.log(2))
    dispersions = np.exp([grid[fine.argmax(axis=1)], prior.shape(expr)[0], median])
    parts = estimate * unit, variance * unit**2, log_weights, means * unit, variances * unit**2
    back = np.argsort(order)
    return Likelihoods(*(each[..., back] for each in (*parts, dispersions))), prior.converged


def _chunk(layout: Layout, problems: int) -> int:
    samples, columns = layout.columns.shape
    numbers = max(samples, columns * (columns + layout.count) // 4)
    return max(16, _CHUNK_NUMBERS // (numbers * problems))


def _in_chunks(work: Callable[[slice], Array], count: int, size: int, label: str) -> Array:
    parts, results = [slice(start, start + size) for start in range(0, count, size)], []
    with progress(len(parts), label) as advance:
        for result in map_in_order(work, parts):
            results.append(result)
            advance()
    return np.hstack(results)


def _scores(residual_df: int) -> Array:
    """The dispersion's nodes, as normal scores. With few samples, high ones make the tails."""
    if residual_df < 30:
        return np.arange(-2.2, 4.4, 1.3)
    return np.arange(-1.9, 3, 1.5)


def _dispersion_profile(layout: Layout, genes: Genes) -> Array:
    """The log likelihood along the lattice, with every coefficient integrated out."""
    values, mode = [], None
    for log_dispersion in dispersion.LATTICE[::-1]:
        integrand = Integrand(layout, genes, np.array([log_dispersion]))
        mode = integrand.maximise(integrand.start() if mode is None else mode)
        values.append(integrand.log_integral(mode) + integrand.constant())
    return np.array(values[::-1]) - np.max(values, axis=0)


def _trace(
    layout: Layout,
    tested: Array,
    grid: Array,
    scores: Array,
    genes: Genes,
    profile: Array,
    log_prior: Array,
) -> Array:
    """Rows: the estimate, its variance, the median log dispersion, and then the mixture."""
    found = dispersion.quantiles(grid, profile + log_prior, np.r_[0, scores])
    median, nodes = found[0], found[1:]
    estimate, information = _estimate(layout, tested, genes, median)
    unit = 1 / np.sqrt(information + _WIDEST_UNIT**-2 * np.exp(-information * _WIDEST_UNIT**2))

    # The nodes sample the posterior, which holds the profile already.
    integrand = Integrand(layout, genes.repeated(len(scores)), nodes.ravel())
    log_weights = integrand.constant().reshape(nodes.shape) - _interpolate(grid, profile, nodes)
    log_weights -= 0.5 * scores[:, None] ** 2
    values = _along(
        integrand, tested, np.tile(estimate + unit * curves.KNOTS[:, None], len(scores))
    )
    curve = special.logsumexp(values.reshape(-1, *nodes.shape) + log_weights, axis=1)
    log_weights, means, variances = curves.as_normals(curve - curve.max(axis=0))
    mixture = log_weights, estimate + unit * means, unit**2 * variances
    return np.vstack([estimate, 1 / information, median, *mixture])


def _estimate(
    layout: Layout, tested: Array, genes: Genes, log_dispersion: Array
) -> tuple[Array, Array]:
    """A finite estimate of θ, and the information on it."""
    empty = layout.blocks.T @ (layout.blocks @ (genes.counts * genes.weights) == 0)
    sizes = np.exp(genes.log_sizes) * (empty == 0)
    added = _ADDED_READS * sizes / np.maximum(sizes.sum(axis=0), 1e-300)
    whole = Layout(layout.blocks, np.column_stack([layout.columns, tested]))
    integrand = Integrand(whole, genes._replace(counts=genes.counts + added), log_dispersion)
    mode = integrand.maximise(integrand.start())
    return mode[-1], integrand.information(mode)


def _along(integrand: Integrand, tested: Array, effects: Array) -> Array:
    """The log integral at each row of `effects`. Each mode is sought from the two before it."""
    values, middle = np.empty(effects.shape), len(effects) // 2
    modes: dict[int, Array] = {}
    for place in [*range(middle, len(effects)), *range(middle - 1, -1, -1)]:
        shift, inward = tested[:, None] * effects[place], 1 if place < middle else -1
        last, before = place + inward, place + 2 * inward
        if before in modes:
            ratio = np.diff(curves.KNOTS[[before, last, place]])
            start = modes[last] + (modes[last] - modes[before]) * (ratio[1] / ratio[0])
        else:
            start = modes[last] if modes else integrand.start(shift)
        modes[place] = integrand.maximise(start, shift)
        values[place] = integrand.log_integral(modes[place], shift)
    return values


def _interpolate(grid: Array, values: Array, at: Array) -> Array:
    """Each column of `values` at that column of `at`, by a parabola through the nearest three."""
    place = (at - grid[0]) / (grid[1] - grid[0])
    nearest, genes = np.clip(np.rint(place).astype(int), 1, len(grid) - 2), np.arange(at.shape[1])
    left, centre, right = (values[nearest + side, genes] for side in (-1, 0, 1))
    offset = place - nearest
    return centre + 0.5 * offset * (right - left + offset * (left + right - 2 * centre))
