"""What the replicates say of each gene's dispersion, given that a count may be wild.

With many samples one wild count moves its group's mean more than it widens the standard error, so
no prior for the dispersion can absorb it. Here each count has a small chance, which is learnt, of
being unrelated to the gene's others and higher. A gene then has two readings: with its most
suspect count, and without it. If the second is all but certain, the next suspect is tried.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._counts import dispersion
from cfmodel._counts.experiment import Experiment, in_chunks
from cfmodel._counts.integral import Genes, Integrand
from cfmodel._counts.layout import Layout, arrange

_WILD_RANGE = 7.0  # a wild count's log is uniform over a range this wide
_NEGLIGIBLE = 1e-3  # the chance of a reading that is left out
_SUSPECTED = 0.03  # about this share of ordinary genes is looked at again
_RATE_PRIOR = 0.1, 1000.0  # as if so many counts had been seen to be wild, and to be ordinary


@dataclass
class Readings:
    """Some genes, each with the counts that it keeps."""

    places: Array
    kept: Array  # (readings, samples)
    profiles: Array  # (lattice, readings): the log likelihood with every coefficient integrated out
    log_weights: Array  # what the counts that are set aside add to it

    def take(self, some: Array) -> Readings:
        parts = self.places[some], self.kept[some], self.profiles[:, some], self.log_weights[some]
        return Readings(*parts)

    def put(self, other: Readings) -> None:
        at = other.places
        self.kept[at], self.profiles[:, at] = other.kept, other.profiles
        self.log_weights[at] = other.log_weights


class Replicates:
    """The genes in `rows`, in order of `expr`. Each stands for as many as its `copies`."""

    def __init__(self, experiment: Experiment, rows: Array, expr: Array, copies: Array) -> None:
        self.experiment, self.rows, self.expr, self.copies = experiment, rows, expr, copies
        design = experiment.design
        self.residual_df = design.shape[0] - design.shape[1]
        self.grid, self.interpolation = dispersion.fine_grid(self.residual_df)
        self._layout = arrange(design, design)
        self.residual_shares = np.maximum(1 - np.square(np.linalg.qr(design)[0]).sum(axis=1), 0)
        # A sample that alone decides a coefficient cannot be told to be wild.
        self._replicated = self.residual_shares > 1e-6

    def read(self) -> tuple[dispersion.DispersionPrior, Readings, Readings]:
        """The dispersion's prior, each gene's first reading, and the second ones that matter."""
        count, samples = len(self.rows), len(self._replicated)
        first = self._readings(np.arange(count), np.ones((count, samples), bool), np.zeros(count))
        prior = self._fit_prior(first, first.take(np.arange(0)), None)
        second = self._without_suspects(first, prior)
        rate = self._rate(self._log_ratios(first, second, prior), second.places)
        settled, rounds = [], min(self.residual_df // 4, 20)
        while True:
            second.log_weights += np.log(rate)
            chance = special.expit(self._log_ratios(first, second, prior))
            sure = chance > 1 - _NEGLIGIBLE
            first.put(second.take(sure))
            settled.append(second.take(~sure))
            if not sure.any() or len(settled) > rounds:
                break
            second = self._without_suspects(second.take(sure), prior)
        second = _joined(settled)
        prior = self._fit_prior(first, second, prior)
        chance = special.expit(self._log_ratios(first, second, prior))
        return prior, first, second.take(chance > _NEGLIGIBLE)

    def log_likelihood(self, readings: Readings) -> Array:
        """Of the dispersion; (grid, readings)."""
        return self.interpolation @ readings.profiles + readings.log_weights

    def _readings(self, places: Array, kept: Array, log_weights: Array) -> Readings:
        def profile(some: Array) -> Array:
            genes = self.experiment.genes(self.rows[places[some]], kept[some])
            return along_lattice(self._layout, genes)

        profiles = np.empty((len(dispersion.LATTICE), 0))
        if len(places):
            profiles = in_chunks(profile, np.arange(len(places)), self._layout, 1, "Dispersions")
        return Readings(places, kept, profiles, log_weights)

    def _fit_prior(
        self, first: Readings, second: Readings, start: dispersion.DispersionPrior | None
    ) -> dispersion.DispersionPrior:
        values = self.log_likelihood(first)
        values[:, second.places] = np.logaddexp(
            values[:, second.places], self.log_likelihood(second)
        )
        values -= values.max(axis=0)
        np.exp(np.maximum(values, -200, out=values), out=values)
        return dispersion.fit_prior(self.grid, values, self.expr, self.copies, start)

    def _log_ratios(
        self, first: Readings, second: Readings, prior: dispersion.DispersionPrior
    ) -> Array:
        """How much likelier each second reading is than its gene's first."""
        log_prior = prior.log_density(self.grid, self.expr[second.places])
        with_it, without = (
            special.logsumexp(self.log_likelihood(each) + log_prior, axis=0)
            for each in (first.take(second.places), second)
        )
        return without - with_it

    def _rate(self, log_ratios: Array, places: Array) -> float:
        """The share of counts that are wild, by EM."""
        rate, total = 0.01, self.copies.sum() * len(self._replicated) + sum(_RATE_PRIOR)
        for _ in range(50):
            wild = self.copies[places] @ special.expit(log_ratios + np.log(rate))
            rate = (wild + _RATE_PRIOR[0]) / total
        return rate

    def _without_suspects(self, readings: Readings, prior: dispersion.DispersionPrior) -> Readings:
        """For genes with a large residual, the readings that set aside the highest one."""
        limit = -special.ndtri(_SUSPECTED / 2 / len(self._replicated))
        own = self.residual_df / (self.residual_df + 20)  # a wild count inflates its dispersion

        def suspects(some: Array) -> Array:
            part = readings.take(some)
            genes = self.experiment.genes(self.rows[part.places], part.kept)
            trend = prior.shape(self.expr[part.places])[0]
            likeliest = dispersion.LATTICE[part.profiles.argmax(axis=0)]
            residuals = self._residuals(genes, trend + own * np.maximum(likeliest - trend, 0))
            residuals[~self._replicated] = 0
            large = (np.abs(residuals).max(axis=0) > limit) & (residuals.max(axis=0) > 0)
            # Among pairs, a count with no reads elsewhere is fitted exactly.
            reads = genes.counts * genes.weights
            alone = (reads * self._replicated[:, None]).max(axis=0) > 0.9 * reads.sum(axis=0) + 1
            return np.select([alone, large], [reads.argmax(axis=0), residuals.argmax(axis=0)], -1)

        every = np.arange(len(readings.places))
        samples = in_chunks(suspects, every, self._layout, 1, "Outliers")
        some, samples = readings.take(samples >= 0), samples[samples >= 0]
        some.kept[np.arange(len(samples)), samples] = False
        cells, weights = (self.rows[some.places], samples), self.experiment.weights
        counts = np.rint(self.experiment.counts[cells])
        # The other counts' likelihoods leave out their 1 / y!.
        wild = special.gammaln(counts + 1) - np.log(_WILD_RANGE * (counts + 0.5))
        wild *= 1 if weights is None else weights[cells]
        return self._readings(some.places, some.kept, some.log_weights + wild)

    def _residuals(self, genes: Genes, log_dispersion: Array) -> Array:
        """Deviance residuals; (samples, genes)."""
        integrand = Integrand(self._layout, genes, log_dispersion)
        mean = integrand.means(integrand.maximise(integrand.start()))
        y, size = genes.counts, np.exp(-log_dispersion)
        half = special.xlogy(y, y / mean) - (y + size) * np.log((y + size) / (mean + size))
        return np.sign(y - mean) * np.sqrt(2 * integrand.weights * np.maximum(half, 0))


def along_lattice(layout: Layout, genes: Genes) -> Array:
    """The log likelihood of each dispersion, with the layout's coefficients integrated out."""
    values, mode = [], None
    for log_dispersion in dispersion.LATTICE[::-1]:
        integrand = Integrand(layout, genes, np.array([log_dispersion]))
        mode = integrand.maximise(integrand.start() if mode is None else mode)
        values.append(integrand.log_integral(mode) + integrand.constant())
    return np.array(values[::-1])


def _joined(parts: list[Readings]) -> Readings:
    return Readings(
        np.concatenate([each.places for each in parts]),
        np.vstack([each.kept for each in parts]),
        np.hstack([each.profiles for each in parts]),
        np.concatenate([each.log_weights for each in parts]),
    )
