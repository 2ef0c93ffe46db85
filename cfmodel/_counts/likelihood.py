"""Each gene's likelihood for one contrast θ.

A count is negative binomial, with the gene's own dispersion φ and

    log mean = log size factor + x θ + Z γ

where x and Z together span the design. Samples outside the contrast may be noisier than φ
(`other_groups.py`). The steps are:

1. Integrate θ and γ out at a lattice of dispersions (`negative_binomial.py`). From all the genes,
   learn the dispersion's prior (`dispersion.py`) and which counts may be outliers (`outliers.py`).
2. At a few values of θ about the gene's estimate, integrate γ out, and then φ over its posterior.
   Flatten that curve if the counts vary more than a negative binomial's can, as quasi-likelihood
   does (`sandwich.py`).
3. Turn the curve into a mixture of normals (`curves.py`), for which the posterior is exact.

No step sees the effect's prior, so one likelihood serves every formula.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.findings import warn
from cfmodel._base.units import Array
from cfmodel._counts import curves, dispersion
from cfmodel._counts.experiment import Experiment, in_chunks
from cfmodel._counts.negative_binomial import (
    GeneCounts,
    NegativeBinomial,
    arrange,
    residual_shares,
    separate,
)
from cfmodel._counts.outliers import Hypotheses, Replicates
from cfmodel._counts.sandwich import Sandwich, VarianceRatios, imbalance
from cfmodel._numerics.special import normalise
from cfmodel._tables.threads import one_blas_thread
from cfmodel._tables.training import reuse_chunk_memory
from cfmodel._tuning import counts as tuning

_NEARLY_FLAT = 30.0**-2  # a precision that only keeps the raw estimate finite
# However few the reads, a likelihood can curve within this change in a log mean.
_WIDEST_UNIT = 0.8
_SAMPLED_GENES = 2000  # enough to compare the groups' noise
_FAR = 1e-3  # of the likelihood's peak


class Likelihoods(NamedTuple):
    """For log2 fold changes. The last axis of each array runs over the genes."""

    estimate: Array
    variance: Array
    # The second half of the components is a gene's alternative hypothesis, and NaN if it has none.
    log_weights: Array
    means: Array
    variances: Array
    dispersions: Array  # the gene's own estimate, the prior's mode, and the posterior's median
    twofold: Array  # (1, genes): the contrast at which the mean doubles across the design


@one_blas_thread()
def gene_likelihoods(experiment: Experiment, rows: Array, expr: Array) -> Likelihoods:
    """For the genes in `rows`, whose log mean counts are `expr`."""
    reuse_chunk_memory()
    distinct, back, copies = np.unique(
        experiment.originals(rows), return_inverse=True, return_counts=True
    )
    order = np.argsort(expr[distinct], kind="stable")
    distinct, back = distinct[order], np.argsort(order)[back]
    replicates = Replicates(experiment, rows[distinct], expr[distinct], copies[order])
    prior, main, alternative = replicates.fit()
    if not prior.converged:
        warn("convergence", "The prior of the dispersions did not converge. Look at their plot.")

    likelihood = _ContrastLikelihood(replicates, prior, main)
    found = np.full((2, 4 + 3 * curves.COMPONENTS, len(distinct)), np.nan)
    found[0] = likelihood.trace(main)
    if len(alternative.places):
        found[1][:, alternative.places] = likelihood.trace(alternative)
    log_weights, means, variances = (
        each.reshape(-1, len(distinct)) for each in np.split(found[:, 4:], 3, axis=1)
    )
    log_weights = log_weights - np.nanmax(log_weights, axis=0)
    likelier = np.nanargmax(log_weights, axis=0) >= curves.COMPONENTS
    estimate, variance, own, median = np.where(likelier, found[1, :4], found[0, :4])
    dispersions = np.exp([own, prior.mode(replicates.expr), median])
    unit = 1 / (likelihood.span * np.log(2))
    parts = estimate * unit, variance * unit**2, log_weights, means * unit, variances * unit**2
    twofold = np.full((1, len(distinct)), 1 / likelihood.span)
    return Likelihoods(*(each[..., back] for each in (*parts, dispersions, twofold)))


class _ContrastLikelihood:
    """Traces likelihoods along θ, in units in which the tested column has a range of 1."""

    def __init__(
        self, replicates: Replicates, prior: dispersion.DispersionPrior, main: Hypotheses
    ) -> None:
        self.replicates, self.prior, design = replicates, prior, replicates.experiment.design
        tested, nuisance = separate(design, replicates.experiment.contrast)
        self.span = np.ptp(np.r_[tested, 0])
        self.tested, self.nuisance = tested / self.span, arrange(nuisance, design)
        self.whole = self.nuisance.with_column(self.tested)
        self.nodes = _dispersion_nodes(replicates.residual_df)
        self.sandwich = Sandwich(self.tested, residual_shares(design, replicates.log_ratios))
        self.imbalance = self._learn_imbalance(main)

    def trace(self, hypotheses: Hypotheses) -> Array:
        """Rows: the estimate and its variance, two log dispersions, and then the mixture."""
        count, problems = len(hypotheses.places), len(self.nodes)
        return in_chunks(
            lambda some: self._trace(hypotheses.take(some)), count, self.nuisance, problems, "Genes"
        )

    def _trace(self, hypotheses: Hypotheses) -> Array:
        replicates, scores, grid = self.replicates, self.nodes, self.replicates.grid
        genes = replicates.genes(hypotheses)
        profile = replicates.log_likelihood(hypotheses)
        log_prior = self.prior.log_density(grid, replicates.expr[hypotheses.places])
        posterior, log_marginal = normalise(profile + log_prior)
        found = dispersion.quantiles(grid, posterior, np.r_[0, scores])
        median, nodes = found[0], found[1:]
        own = dispersion.peaks(grid, profile)
        estimate, information, ratios = self._fit(genes, median, own)
        excess = self.sandwich.excess(ratios, self.imbalance)
        information /= excess
        unit = 1 / np.sqrt(information + np.exp(-information * _WIDEST_UNIT**2) / _WIDEST_UNIT**2)

        # The nodes sample the posterior, which holds the profile already.
        model = NegativeBinomial(
            self.nuisance, genes.repeated(len(scores)), nodes.ravel() + replicates.log_ratios
        )
        log_weights = model.constant().reshape(nodes.shape) - _interpolate(grid, profile, nodes)
        log_weights += (
            log_marginal + hypotheses.log_weights + special.log_softmax(-0.5 * scores**2)[:, None]
        )
        effects = np.tile(estimate + unit * curves.KNOTS[:, None], len(scores))
        values = _along(model, self.tested, effects).reshape(-1, *nodes.shape) + log_weights
        curve = normalise(values.swapaxes(0, 1))[1]
        top = curve.max(axis=0)
        normals, zero = curves.as_normals(top + (curve - top) / excess), -estimate / unit

        # Far from the estimate the likelihood rests on dispersions beyond the nodes. So where zero
        # is far, its value, which sets the s-value, is worked out over all of them.
        at_zero = curves.log_value_at(zero, *normals)
        if (far := at_zero < top + np.log(_FAR)).any():
            unchanged = replicates.along_lattice(self.nuisance, genes.take(far))
            joint = replicates.interpolation @ unchanged + log_prior[:, far]
            fall = top[far] - normalise(joint)[1] - hypotheses.log_weights[far]
            at_zero[far] = top[far] - fall / excess[far]
        log_weights, means, variances = curves.with_value_at(zero, at_zero, *normals)
        mixture = log_weights + np.log(unit), estimate + unit * means, unit**2 * variances
        return np.vstack([estimate, 1 / information, own, median, *mixture])

    def _fit(
        self, genes: GeneCounts, log_dispersion: Array, own: Array
    ) -> tuple[Array, Array, VarianceRatios]:
        """A finite estimate of θ, its information, and the residuals' ratios at `own` or above."""
        sizes = np.exp(genes.log_sizes) * self.whole.informative(genes.counts * genes.weights)
        added = tuning.ADDED_READS * sizes / np.maximum(sizes.sum(axis=0), 1e-300)
        genes = genes._replace(counts=genes.counts + added)
        log_dispersion, own = (each + self.replicates.log_ratios for each in (log_dispersion, own))
        model = NegativeBinomial(self.whole, genes, log_dispersion, _NEARLY_FLAT)
        mode = model.maximise()
        genes = genes._replace(weights=model.weights)  # which leave out the empty blocks
        ratios = self.sandwich.ratios(genes, model.means(mode), np.maximum(own, log_dispersion))
        return mode[-1], model.information(mode), ratios

    def _learn_imbalance(self, hypotheses: Hypotheses) -> float:
        replicates, count = self.replicates, len(hypotheses.places)
        sampled = hypotheses.take(np.arange(0, count, 1 + count // _SAMPLED_GENES))

        def ratios(some: Array) -> Array:
            part = sampled.take(some)
            trend = self.prior.mode(replicates.expr[part.places])
            return np.array(self._fit(replicates.genes(part), trend, trend)[2])

        return imbalance(
            VarianceRatios(*in_chunks(ratios, len(sampled.places), self.whole, 1, "Groups"))
        )


def _dispersion_nodes(residual_df: int) -> Array:
    """The dispersion's nodes, as normal scores of its posterior.

    The high ones make the likelihood's tails, which are heavier the fewer the samples are.
    """
    if residual_df < 3:
        return np.arange(-2, 4.4, 1.05)
    return np.arange(-2.2, 4.4, 1.3) if residual_df < 30 else np.arange(-1.9, 3, 1.5)


def _along(model: NegativeBinomial, tested: Array, effects: Array) -> Array:
    """The log integral at each row of `effects`. Each mode is sought from the two before it."""
    values, middle = np.empty(effects.shape), len(effects) // 2
    modes: dict[int, Array] = {}
    for place in [*range(middle, len(effects)), *range(middle - 1, -1, -1)]:
        shift, inward = tested[:, None] * effects[place], 1 if place < middle else -1
        last, before = place + inward, place + 2 * inward
        start = modes.get(last)
        if before in modes:
            ratio = np.diff(curves.KNOTS[[before, last, place]])
            start = modes[last] + (modes[last] - modes[before]) * (ratio[1] / ratio[0])
        modes[place] = model.maximise(start, shift)
        values[place] = model.log_integral(modes[place], shift)
    return values


def _interpolate(grid: Array, values: Array, at: Array) -> Array:
    """Each column of `values` at that column of `at`, by a parabola through the nearest three."""
    place = (at - grid[0]) / (grid[1] - grid[0])
    nearest, genes = np.clip(np.rint(place).astype(int), 1, len(grid) - 2), np.arange(at.shape[1])
    left, centre, right = (values[nearest + side, genes] for side in (-1, 0, 1))
    offset = place - nearest
    return centre + 0.5 * offset * (right - left + offset * (left + right - 2 * centre))
