"""The score-matching loss of a tilted mixture prior, and its ridge solutions.

The score of a mixture is a function of the posterior's first two moments (Tweedie, Robbins), so
each family states its loss in those. For normal data it is σ² (S² + 2 ∂S/∂y) + 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Moments, Prior
from cfmodel._numerics.special import normalise
from cfmodel._prior import defaults


class _Point(NamedTuple):
    """One response at which a unit's loss reads the posterior: y, or for counts a neighbour."""

    sums: Array  # (3, groups, n): likelihood times 1, E[θ] and E[θ²], with θ standardised
    square: Array  # the loss is square · mean² + linear · mean + scatter · variance + a constant
    linear: Array
    scatter: Array


class Evaluation(NamedTuple):
    loss: Array  # for each unit, less that of g₀
    scatter: Array  # the part of it that takes the stated variances at their word
    gradients: Array  # (groups, n)
    gram: Array  # the paper's ZZᵀ: half the Gauss-Newton curvature


class Candidate(NamedTuple):
    ridge: float
    psi: Array
    cov: Array
    edf: float
    held_out: Array  # each unit's loss under the fit without it, less that of g₀
    optimism: Array  # the part of that which leaving the unit out adds
    scatter: float


class Matching:
    """ψ has one value for the spike, one for the rest of the base, and one for each bump."""

    def __init__(self, family: Family, units: Units, base: Prior, bumps: Prior) -> None:
        tables: list[Array] = []
        moments: list[Moments] = []

        def record(at: Units) -> Moments:
            table, found = _table(family, at, base, bumps)
            tables.append(table)
            moments.append(found)
            return found

        def loss_with(place: int, mean: float, variance: float) -> Array:
            centre, spread = moments[place]
            moved = Moments(centre + mean * np.sqrt(spread), spread * variance)
            answers = iter([*moments[:place], moved, *moments[place + 1 :]])
            return family.loss(units, lambda _: next(answers))[0]

        loss, raw = family.loss(units, record)
        self.unit, self.points = float(raw.mean()), []
        for place, table in enumerate(tables):
            # Every family's loss is quadratic in the moments, so these differences are exact.
            up, down, wider = (
                (loss_with(place, *change) - loss) / self.unit
                for change in ((1, 1), (-1, 1), (0, 2))
            )
            self.points.append(_Point(table, (up + down) / 2, (up - down) / 2, wider))

    def loss(self, psi: Array) -> float:
        tilt, total = np.exp(psi - psi.max()), 0.0
        for sums, square, linear, scatter in self.points:
            mass, first, second = tilt @ sums
            mean = first / mass
            total += (square * mean + linear) @ mean + scatter @ (second / mass - mean * mean - 1)
        return float(total)

    def evaluate(self, psi: Array) -> Evaluation:
        tilt, parts = np.exp(psi - psi.max()), []
        for sums, square, linear, scatter in self.points:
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
            parts.append(((square * mean + linear) * mean + spread, spread, gradients, gram))
        return Evaluation(*(parts[0] if len(parts) == 1 else map(sum, zip(*parts, strict=True))))

    def path(self, basis: Array) -> Iterator[Candidate]:
        """Minimise loss(basis @ u) + λ uᵀu by Gauss-Newton steps, for falling λ."""
        u = np.zeros(basis.shape[1])
        here = self.evaluate(basis @ u)
        for ridge in defaults.RIDGES:
            for count in range(defaults.MATCHING_STEPS + 1):
                gram = basis.T @ here.gram @ basis
                inverse = np.linalg.inv(gram + ridge * np.eye(len(u))) / 2
                gradient = here.gradients.sum(axis=1) @ basis + 2 * ridge * u
                step = -inverse @ gradient
                if count == defaults.MATCHING_STEPS or -gradient @ step < 0.1:
                    break
                start = here.loss.sum() + ridge * u @ u
                step *= min(1, 2 * defaults.LONGEST_STEP / np.abs(basis @ step).max())
                for _ in range(defaults.MOST_HALVINGS):
                    if self.loss(basis @ (u + step)) + ridge * (u + step) @ (u + step) < start:
                        u = u + step
                        break
                    step /= 2
                here = self.evaluate(basis @ u)
            # One Newton step toward the fit without a unit, as in the paper's closed form.
            moves = (basis @ inverse @ basis.T) @ here.gradients
            optimism = np.einsum("kn,kn->n", moves, here.gradients)
            yield Candidate(
                float(ridge),
                basis @ u,
                moves @ moves.T,
                float(2 * (inverse * gram).sum()),
                here.loss + optimism,
                optimism,
                float(here.scatter.sum()),
            )


def _table(family: Family, units: Units, base: Prior, bumps: Prior) -> tuple[Array, Moments]:
    """`_Point.sums`, and the moments under the base alone, by which θ is standardised."""
    old, new = (family.update(units, prior.location, prior.spread) for prior in (base, bumps))
    shares, total = normalise(old.loglik + base.log_weight)
    posterior = family.mixture(shares, old.mean, old.variance)
    sd, sums = np.sqrt(posterior.variance), np.empty((3, 2 + len(bumps.log_weight), len(units)))

    def fill(out: Array, weight: Array, mean: Array, variance: Array) -> Array:
        distance = (mean - posterior.mean) / sd
        out[0] = weight
        np.multiply(weight, distance, out=out[1])
        np.multiply(weight, distance * distance + variance / posterior.variance, out=out[2])
        return out

    own = fill(np.empty((3, *shares.shape)), shares, old.mean, old.variance)
    sums[:, 0], sums[:, 1] = own[:, 0], own[:, 1:].sum(axis=1)
    weight = np.exp(np.clip(new.loglik + bumps.log_weight - total, -60, 60))
    fill(sums[:, 2:], weight, new.mean, new.variance)
    return sums, Moments(posterior.mean, posterior.variance)
