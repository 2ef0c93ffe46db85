"""The score-matching loss of a tilted mixture prior, and its ridge solutions.

The score of a mixture is a function of the posterior's first two moments (Tweedie, Robbins), so
each family states its loss in those. For normal data it is σ² (S² + 2 ∂S/∂y) + 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Moments, Prior, Update, moments_of
from cfmodel._numerics.special import dot, invert_symmetric, normalise
from cfmodel._tuning import prior as tuning


class _Response(NamedTuple):
    """One response at which a unit's loss reads the posterior: y, or for counts a neighbour."""

    units: Units
    marginal: Array  # its log likelihood under g₀
    moments: Moments  # under g₀; θ is standardised by these
    sums: Array  # (3, 2, n): for the spike and for the rest, the weight times 1, E[θ] and E[θ²]


class _LossCoefficients(NamedTuple):
    """The loss is square · mean² + linear · mean + scatter · variance + a constant."""

    square: Array
    linear: Array
    scatter: Array


class Evaluation(NamedTuple):
    loss: Array  # for each unit, less that of g₀
    gradients: Array  # (groups, n)
    gram: Array  # the paper's ZZᵀ: half the Gauss-Newton curvature


class Candidate(NamedTuple):
    ridge: float
    psi: Array
    cov: Array
    edf: float
    held_out: Array  # each unit's loss under the fit without it, less that of g₀
    optimism: Array  # the part of that which leaving the unit out adds, in the loss's own units
    loglik: float  # the log likelihood, less that of g₀


class Loss:
    """The family's loss around the posterior under g₀, in units of the raw estimates' mean loss."""

    def __init__(self, family: Family, units: Units, base: Prior, spikes: int = 1) -> None:
        self.family = family
        self.responses: list[_Response] = []
        self.spike = np.exp(base.log_weight[:spikes]).sum(axis=0)

        def record(at: Units) -> Moments:
            self.responses.append(_under_base(family, at, base, spikes))
            return self.responses[-1].moments

        def change(place: int, mean: float, variance: float) -> Array:
            moments = [response.moments for response in self.responses]
            centre, spread = moments[place]
            moments[place] = Moments(centre + mean * np.sqrt(spread), spread * variance)
            answers = iter(moments)
            return (family.loss(units, lambda _: next(answers))[0] - loss) / self.unit

        loss, raw = family.loss(units, record)
        self.unit, self.coefficients = float(raw.mean()), []
        first = self.responses[0]
        self.seen = first if first.units is units else _under_base(family, units, base, spikes)
        # No cases leave nothing to match, and a negative risk shows that the noise is misstated.
        self.usable = self.unit > 0 and loss.mean() > 0
        for place in range(len(self.responses) if self.usable else 0):
            # Every family's loss is quadratic in the moments, so these differences are exact.
            up, down = change(place, 1, 1), change(place, -1, 1)
            square, linear = (up + down) / 2, (up - down) / 2
            self.coefficients.append(_LossCoefficients(square, linear, change(place, 0, 2)))


class Matching:
    """ψ has one value for the spike, one for the rest of g₀, and one for each bump."""

    def __init__(self, loss: Loss, bumps: Prior) -> None:
        self.unit, self.responses = loss.unit, []
        for response, coefficients in zip(loss.responses, loss.coefficients, strict=True):
            self.responses.append((_with_bumps(loss.family, response, bumps), *coefficients))
        same = loss.seen is loss.responses[0]
        sums = self.responses[0][0] if same else _with_bumps(loss.family, loss.seen, bumps)
        self.likelihoods = sums[0]
        self.prior = np.vstack([loss.spike, 1 - loss.spike, np.exp(bumps.log_weight)])

    def loglik(self, psi: Array) -> float:
        tilt = np.exp(psi - psi.max())
        return float(np.log(tilt @ self.likelihoods / (tilt @ self.prior)).sum())

    def loss(self, psi: Array) -> float:
        tilt, total = np.exp(psi - psi.max()), 0.0
        for sums, square, linear, scatter in self.responses:
            mass, first, second = tilt @ sums
            mean = first / mass
            total += (square * mean + linear) @ mean + scatter @ (second / mass - mean * mean - 1)
        return float(total)

    def evaluate(self, psi: Array) -> Evaluation:
        tilt, parts = np.exp(psi - psi.max()), []
        for sums, square, linear, scatter in self.responses:
            mass, first, second = tilt @ sums
            mean, second = first / mass, second / mass
            by_mean = sums[1] - mean * sums[0]
            gradients = sums[2] - second * sums[0]
            gradients *= scatter / mass
            gradients += by_mean * ((2 * (square - scatter) * mean + linear) / mass)
            gradients *= tilt[:, None]
            by_mean *= np.sqrt(np.maximum(square, 0)) / mass
            spread = scatter * (second - mean * mean - 1)
            gram = np.outer(tilt, tilt) * (by_mean @ by_mean.T)
            parts.append(((square * mean + linear) * mean + spread, gradients, gram))
        return Evaluation(*(parts[0] if len(parts) == 1 else map(sum, zip(*parts, strict=True))))

    def path(self, basis: Array) -> Iterator[Candidate]:
        """Minimise loss(basis @ u) + λ uᵀu by Gauss-Newton steps, for falling λ."""
        u = np.zeros(basis.shape[1])
        here = self.evaluate(basis @ u)
        for ridge in tuning.RIDGES:
            for count in range(tuning.MATCHING_STEPS + 1):
                gram = basis.T @ here.gram @ basis
                inverse = invert_symmetric(gram + ridge * np.eye(len(u))) / 2
                gradient = here.gradients.sum(axis=1) @ basis + 2 * ridge * u
                step = -inverse @ gradient
                if count == tuning.MATCHING_STEPS or -gradient @ step < 0.1:
                    break
                start = here.loss.sum() + ridge * u @ u
                step *= min(1, 2 * tuning.LONGEST_STEP / np.abs(basis @ step).max())
                for _ in range(tuning.MOST_HALVINGS):
                    if self.loss(basis @ (u + step)) + ridge * (u + step) @ (u + step) < start:
                        u = u + step
                        break
                    step /= 2
                here = self.evaluate(basis @ u)
            # One Newton step toward the fit without a unit, as in the paper's closed form.
            moves = (basis @ inverse @ basis.T) @ here.gradients
            optimism = dot(moves, here.gradients)
            yield Candidate(
                float(ridge),
                basis @ u,
                moves @ moves.T,
                float(2 * (inverse * gram).sum()),
                here.loss + optimism,
                self.unit * optimism,
                self.loglik(basis @ u),
            )


def _under_base(family: Family, units: Units, base: Prior, spikes: int) -> _Response:
    update = family.update(units, base.location, base.spread)
    shares, marginal = normalise(update.loglik + base.log_weight)
    moments = moments_of(family.mixture(shares, update.mean, update.variance))
    sums = np.empty((3, *shares.shape))
    _fill(sums, shares, update, moments)
    return _Response(units, marginal, moments, np.add.reduceat(sums, [0, spikes], axis=1))


def _with_bumps(family: Family, response: _Response, bumps: Prior) -> Array:
    """`_Response.sums`, with a row for each bump."""
    update = family.update(response.units, bumps.location, bumps.spread)
    weight = np.exp(np.clip(update.loglik + bumps.log_weight - response.marginal, -60, 60))
    sums = np.empty((3, 2 + len(weight), weight.shape[1]))
    sums[:, :2] = response.sums
    _fill(sums[:, 2:], weight, update, response.moments)
    return sums


def _fill(sums: Array, weight: Array, update: Update, moments: Moments) -> None:
    distance = (update.mean - moments.mean) / np.sqrt(moments.variance)
    sums[0] = weight
    np.multiply(weight, distance, out=sums[1])
    np.multiply(weight, distance * distance + update.variance / moments.variance, out=sums[2])
