"""What the replicates say of each gene's dispersion, given that a count may be an outlier.

With many samples one outlier moves its group's mean more than it widens the standard error, so no
prior for the dispersion can absorb it. Here each count has a small chance, which is learnt, of
being unrelated to the gene's others and higher. A gene then has two hypotheses: the main one keeps
its most suspect count, and the alternative leaves it out. If the alternative is all but certain it
becomes the main one, and the next suspect is tried.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._counts import dispersion
from cfmodel._counts.dispersion import DispersionPrior
from cfmodel._counts.experiment import Experiment, in_chunks
from cfmodel._counts.negative_binomial import (
    BlockDesign,
    GeneCounts,
    NegativeBinomial,
    arrange,
    residual_shares,
)
from cfmodel._counts.other_groups import log_dispersion_ratios
from cfmodel._tuning import counts as tuning

_NEGLIGIBLE = 1e-3  # the chance of a hypothesis that is dropped
_MOST_OUTLIERS = 21  # in one gene


class Hypotheses(NamedTuple):
    """Some genes, each with the counts that it takes for outliers. All have a row for each."""

    places: Array
    outliers: Array  # the samples, padded with -1
    profiles: Array  # the log likelihood at each lattice point, the coefficients integrated out
    log_weights: Array  # what the outliers add to it

    def take(self, some: Array) -> Hypotheses:
        return Hypotheses(*(values[some] for values in self))

    def put(self, other: Hypotheses) -> None:
        for values, new in zip(self, other, strict=True):
            values[other.places] = new


class Replicates:
    """The genes in `rows`, in order of `expr`. Each stands for as many as its `copies`."""

    def __init__(self, experiment: Experiment, rows: Array, expr: Array, copies: Array) -> None:
        self.experiment, self.rows, self.expr, self.copies = experiment, rows, expr, copies
        design = experiment.design
        self.residual_df = design.shape[0] - design.shape[1]
        self.grid, self.interpolation = dispersion.fine_grid(self.residual_df)
        self.log_ratios = log_dispersion_ratios(experiment, rows)
        self._design = arrange(design, design)
        # A sample that alone decides a coefficient cannot be told to be an outlier.
        self._replicated = residual_shares(design) > 1e-6

    def fit(self) -> tuple[DispersionPrior, Hypotheses, Hypotheses]:
        """The dispersion's prior, each gene's main hypothesis, and the alternatives that matter."""
        count, rounds = len(self.rows), min(1 + self.residual_df // 4, _MOST_OUTLIERS)
        main = self._hypotheses(np.arange(count), np.full((count, rounds), -1), np.zeros(count))
        prior = self._fit_prior(main, main.take(np.arange(0)), None)
        alternative = self._without_suspects(main, prior, 0)
        rate = self._rate(self._log_ratios(main, alternative, prior), alternative.places)
        undecided = []
        for done in range(1, rounds + 1):
            alternative.log_weights[:] += np.log(rate)
            sure = special.expit(self._log_ratios(main, alternative, prior)) > 1 - _NEGLIGIBLE
            main.put(alternative.take(sure))
            undecided.append(alternative.take(~sure))
            if not sure.any() or done == rounds:
                break
            alternative = self._without_suspects(alternative.take(sure), prior, done)
        alternative = Hypotheses(*map(np.concatenate, zip(*undecided, strict=True)))
        prior = self._fit_prior(main, alternative, prior)
        chance = special.expit(self._log_ratios(main, alternative, prior))
        return prior, main, alternative.take(chance > _NEGLIGIBLE)

    def genes(self, hypotheses: Hypotheses) -> GeneCounts:
        return self.experiment.genes(self.rows[hypotheses.places], hypotheses.outliers)

    def log_likelihood(self, hypotheses: Hypotheses) -> Array:
        """Of the dispersion; (grid, hypotheses)."""
        return self.interpolation @ hypotheses.profiles.T + hypotheses.log_weights

    def along_lattice(
        self, design: BlockDesign, genes: GeneCounts, widening: Array | float = 1.0
    ) -> Array:
        """The log likelihood of each dispersion, with the design's coefficients integrated out."""
        values, mode = [], None
        for log_dispersion in dispersion.LATTICE[::-1]:
            each = np.array([log_dispersion]) + self.log_ratios
            model = NegativeBinomial(design, genes, each, widening=widening)
            mode = model.maximise(mode)
            values.append(model.log_integral(mode) + model.constant())
        return np.array(values[::-1])

    def _hypotheses(self, places: Array, outliers: Array, log_weights: Array) -> Hypotheses:
        def profile(some: Array) -> Array:
            genes = self.experiment.genes(self.rows[places[some]], outliers[some])
            reads = genes.counts.sum(axis=0) / tuning.READS_FOR_WIDER_PRIOR
            return self.along_lattice(self._design, genes, np.log(np.maximum(reads, math.e)))

        profiles = np.empty((len(dispersion.LATTICE), 0))
        if len(places):
            profiles = in_chunks(profile, len(places), self._design, 1, "Dispersions")
        return Hypotheses(places, outliers, profiles.T, log_weights)

    def _fit_prior(
        self, main: Hypotheses, alternative: Hypotheses, start: DispersionPrior | None
    ) -> DispersionPrior:
        values, places = self.log_likelihood(main), alternative.places
        values[:, places] = np.logaddexp(values[:, places], self.log_likelihood(alternative))
        values -= values.max(axis=0)
        np.exp(np.maximum(values, -200, out=values), out=values)
        return dispersion.fit_prior(self.grid, values, self.expr, self.copies, start)

    def _log_ratios(
        self, main: Hypotheses, alternative: Hypotheses, prior: DispersionPrior
    ) -> Array:
        """How much likelier each alternative is than its gene's main hypothesis."""
        log_prior = prior.log_density(self.grid, self.expr[alternative.places])
        with_it, without = (
            special.logsumexp(self.log_likelihood(each) + log_prior, axis=0)
            for each in (main.take(alternative.places), alternative)
        )
        return without - with_it

    def _rate(self, log_ratios: Array, places: Array) -> float:
        """The share of counts that are outliers, by EM."""
        seen, unseen = tuning.OUTLIER_RATE_PRIOR
        rate, total = 0.01, self.copies.sum() * len(self._replicated) + seen + unseen
        for _ in range(50):
            rate = (seen + self.copies[places] @ special.expit(log_ratios + np.log(rate))) / total
        return rate

    def _without_suspects(
        self, hypotheses: Hypotheses, prior: DispersionPrior, found: int
    ) -> Hypotheses:
        """For genes with a large residual, add the highest to the outliers that are `found`."""
        limit = -special.ndtri(tuning.SUSPECTED_SHARE / 2 / len(self._replicated))
        own = self.residual_df / (self.residual_df + 20)  # an outlier inflates its dispersion

        def suspects(some: Array) -> Array:
            """Each gene's suspect sample or -1, and the log chance of its count as an outlier."""
            part = hypotheses.take(some)
            genes, trend = self.genes(part), prior.mode(self.expr[part.places])
            likeliest = dispersion.LATTICE[part.profiles.argmax(axis=1)]
            log_dispersion = trend + own * np.maximum(likeliest - trend, 0) + self.log_ratios
            model = NegativeBinomial(self._design, genes, log_dispersion)
            residuals = model.deviance_residuals(model.maximise())
            residuals[~self._replicated] = 0
            large = (np.abs(residuals).max(axis=0) > limit) & (residuals.max(axis=0) > 0)
            # Among pairs, a count with no reads elsewhere is fitted exactly.
            reads = genes.counts * genes.weights
            alone = (reads * self._replicated[:, None]).max(axis=0) > 0.9 * reads.sum(axis=0) + 1
            sample = np.select([alone, large], [reads.argmax(axis=0), residuals.argmax(axis=0)], -1)
            cells = sample, np.arange(len(some))
            # The other counts' likelihoods leave out their 1 / y!.
            y, width = genes.counts[cells], tuning.OUTLIER_LOG_RANGE
            log_chance = special.gammaln(y + 1) - np.log(width * (y + 0.5))
            return np.array([sample, genes.weights[cells] * log_chance])

        sample, log_chance = in_chunks(
            suspects, len(hypotheses.places), self._design, 1, "Outliers"
        )
        some = hypotheses.take(suspected := sample >= 0)
        some.outliers[:, found] = sample[suspected]
        return self._hypotheses(
            some.places, some.outliers, some.log_weights + log_chance[suspected]
        )
