"""A fitted prior made richer along a few functions b(x): to test for them, and to fit them.

Each unit's prior is moved by b'α, or about a fixed centre has b'α added to the log weights of one
side and taken from the other. It is stretched about its centre by exp(b'β / 2), and has b'γ added
to the log odds of its wide components. A spread that varies unseen looks like a spike with long
tails, so a constant δ can return weight to the components of middling width. As all this starts
from the fitted prior, it serves every family and every term, and needs no second fit of the model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior
from cfmodel._numerics.special import dot, normalise

_MOST_STEPS, _MOST_HALVINGS = 20, 6
_LEAST_GAIN = 0.25  # in the log likelihood
_NARROW = 0.05  # a component with this share of the prior's variance counts as half wide
_REACH = 8.0  # of the log variance
_CONSTANT_PRECISION = 0.1
_LEAST_TAIL = 1e-9


class Score(NamedTuple):
    values: Array  # for each unit, with mean zero if the prior is right
    weights: Array  # the fit's intercept sets about this weighted mean of them to zero


class RicherPrior:
    def __init__(self, family: Family, units: Units, prior: Prior, free_centre: bool) -> None:
        self.family, self.units, self.free_centre = family, units, free_centre
        self.log_weight, self.location, self.spread, _ = np.broadcast_arrays(*prior, units.y)
        self.weights = special.softmax(self.log_weight, axis=0)
        spike = self.location[self.spread[:, 0].argmin()]
        centre = dot(self.weights, self.location) if free_centre else spike
        self.offsets = self.location - centre
        self.size = self.spread + self.offsets**2  # each component's mean square about the centre
        variance = dot(self.weights, self.size) + 1e-300
        share = (self.spread if free_centre else self.size) / variance
        self.wide, self.middling = share / (share + _NARROW), 4 * share / (share + 1) ** 2
        self.side = 0.0 if free_centre else np.sign(self.offsets)
        noise = family.sampling_variance(family.link.inverse(centre), units.noise)
        self.noise = noise / family.link.slope(centre) ** 2  # on the link scale
        self.sd = free_centre * np.sqrt(np.median(variance + self.noise))  # the unit of α
        self.start = self.at(np.zeros((4, 1)))

    def at(self, predictors: Array) -> tuple[Prior, float, Array]:
        """For the rows b'α, b'β, b'γ and δ: the prior, its log likelihood, and their scores."""
        shift, log_variance, odds, middle = predictors
        stretch = np.exp(np.clip(log_variance, -_REACH, _REACH) / 2)
        log_weight = self.log_weight + shift * self.side + odds * self.wide + middle * self.middling
        weights, log_total = normalise(log_weight)
        prior = Prior(
            log_weight - log_total,
            self.location + self.sd * shift + (stretch - 1) * self.offsets,
            self.spread * stretch**2,
        )
        slopes = self.family.derivatives(self.units, prior.location, prior.spread)
        posterior, loglik = normalise(slopes.loglik + prior.log_weight)
        gained = posterior - weights
        scores = [
            self.sd * dot(posterior, slopes.location) + (gained * self.side).sum(axis=0),
            dot(posterior, slopes.log_spread + slopes.location * stretch * self.offsets / 2),
            dot(gained, self.wide),
            dot(gained, self.middling),
        ]
        return prior, loglik.sum(), np.array(scores)

    def standard_scores(self) -> dict[str, Score]:
        """At the fitted prior: like z for the centre, and z² - 1 for the spread.

        Noisy units then count as much as precise ones. The likelihood's own score for the spread
        would not serve, as rare wide components give it tails that drown a trend.
        """
        signal = dot(self.weights, self.size / (self.size + self.noise)) + 1e-100
        information = signal
        if self.free_centre:
            information = dot(self.weights, self.sd**2 / (self.spread + self.noise))
        root = np.sqrt(information)
        return {
            "centre": Score(self.start[2][0] / root, root),
            "spread": Score(self._excess_squares(), signal),
        }

    def _excess_squares(self) -> Array:
        """z² - 1, for the normal score z of each response under its prior.

        A count covers a range of z. The mean over it keeps the score's own mean at zero.
        """
        family, units = self.family, self.units

        def below(end: Units) -> Array:
            mass = dot(self.weights, np.exp(family.log_tails(end, self.location, self.spread)[0]))
            return np.clip(mass, _LEAST_TAIL, 1 - _LEAST_TAIL)

        if not family.discrete:
            return special.ndtri(below(units)) ** 2 - 1
        masses = np.array([below(end) for end in family.response_range(units)])
        z, width = special.ndtri(masses), masses[1] - masses[0]
        low, high = z * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)  # ∫ (z² - 1) φ(z) dz = -z φ(z)
        return np.divide(low - high, width, out=z[1] ** 2 - 1, where=width > _LEAST_TAIL)

    def fit(self, functions: Array, moves: dict[str, bool]) -> Prior:
        """Fit the coefficients of these functions b, for the parts that a term could move.

        Each has a normal prior whose variance is learnt by EM, so what the data cannot show stays
        near zero. The prior that is returned allows for the error in α.
        """
        basis = np.vstack([np.ones(len(self.units)), functions])
        free = np.ones((4, len(basis)), dtype=bool)
        free[0], free[1:3, 1:], free[3, 1:] = moves["centre"], moves["spread"], False
        parts, terms = np.nonzero(free)
        slopes = [(parts == part) & (terms > 0) for part in np.unique(parts[terms > 0])]

        def evaluate(coefficients: Array) -> tuple[Prior, float, Array]:
            table = np.zeros(free.shape)
            table[free] = coefficients
            return self.at(table @ basis)

        coefficients, precision = np.zeros(len(parts)), np.where(terms > 0, 1, _CONSTANT_PRECISION)
        prior, loglik, by_part = self.start
        for _ in range(_MOST_STEPS):
            scores = by_part[parts] * basis[terms]
            # Newton's step, with the scores' outer product for the Hessian.
            cov = np.linalg.inv(scores @ scores.T + np.diag(precision))
            step = cov @ (scores.sum(axis=1) - precision * coefficients)
            for _ in range(_MOST_HALVINGS):
                with np.errstate(all="ignore"):  # a trial step may overflow, and is then halved
                    tried = evaluate(coefficients + step)
                gain = tried[1] - loglik - precision @ (step * (coefficients + step / 2))
                if gain > 0:
                    coefficients, (prior, loglik, by_part) = coefficients + step, tried
                    break
                step /= 2
            if not gain > _LEAST_GAIN:
                break
            for own in slopes:
                precision[own] = 1 / np.mean((coefficients**2 + cov.diagonal())[own])
        moving = parts == 0
        rows = self.sd * basis[terms[moving]]
        error = dot(rows, cov[np.ix_(moving, moving)] @ rows)
        return prior._replace(spread=prior.spread + error)
