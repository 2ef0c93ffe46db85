"""The components' weights, which follow the covariates.

A unit is null or not. If not, it takes a kind of pattern: a learnt one, equal effects, independent
ones, or a single condition, and then which. Last, it takes one of that kind's scales. The features
act on the odds of a null, on the odds of each kind, and on one tilt toward the larger scales.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cfmodel._base.units import Array
from cfmodel._conditions.ridges import retuned
from cfmodel._conditions.shares import best_shares
from cfmodel._prior.weights import Choice, Weights

PARTS = ("null", "pattern", "spread")
_BLOCK_SCALES = np.array([0.5, 0.5, 0.25])
_MOST_STEPS, _MOST_TUNINGS, _MOST_HALVINGS = 60, 20, 8
_TOLERANCE = 2e-5  # of log likelihood, for each unit


@dataclass(frozen=True)
class WeightModel:
    """A leaf is the null, or one scale of one kind."""

    kinds: Array  # (leaves,), increasing; -1 for the null
    levels: Array  # (leaves,), log sds, measured from the middle of their kind
    intercepts: Array  # the null's, each kind's, and each other leaf's
    slopes: Array  # (null, each kind and the tilt; features without the intercept)
    limits: Array  # (2, features), their range in the fit; the weights stay level beyond it

    @cached_property
    def _choices(self) -> list[Choice]:
        kinds, count = self.kinds, self.kinds.max() + 1
        null = np.where(kinds[0] < 0, kinds >= 0, -1)
        choices = [Choice(null, np.array([[1.0], [0.0]])), Choice(kinds, np.eye(count))]
        for own in kinds == np.arange(count)[:, None]:
            contrasts = np.column_stack([np.eye(own.sum()), self.levels[own]])
            choices.append(Choice(np.where(own, own.cumsum() - 1, -1), contrasts))
        return choices

    @property
    def parts(self) -> Array:
        """For each row of `slopes`, its place in `PARTS`."""
        return np.r_[0, np.ones(len(self.slopes) - 2, dtype=int), 2]

    def at(self, features: Array) -> Weights:
        """`features` has shape (features, n), without the intercept."""
        moves, first = self.slopes @ features.clip(*self.limits[:, :, None]), len(self.slopes) - 1
        upper = self.intercepts[:first, None] + moves[:-1]
        predictors = [upper[:1], upper[1:]]
        for choice in self._choices[2:]:
            own = self.intercepts[first : (first := first + len(choice.contrasts)), None]
            predictors.append(np.vstack([own.repeat(moves.shape[1], axis=1), moves[-1]]))
        return Weights(self._choices, predictors)

    def scores(self, weights: Weights, shares: Array, features: Array) -> Array:
        """Each unit's, in the intercepts and then the slopes."""
        null, kind, *scales = (weights.slope(i, shares) for i in range(len(self._choices)))
        moves = np.vstack([null, kind, sum(each[-1] for each in scales)])
        out, fixed = np.empty((len(self.coefficients), moves.shape[1])), len(self.intercepts)
        np.concatenate([null, kind, *(each[:-1] for each in scales)], out=out[:fixed])
        slopes = out[fixed:].reshape(len(moves), len(features), moves.shape[1])
        np.multiply(moves[:, None], features, out=slopes)
        return out

    @property
    def coefficients(self) -> Array:
        return np.r_[self.intercepts, self.slopes.ravel()]

    def moved(self, step: Array) -> WeightModel:
        intercepts, slopes = np.split(self.coefficients + step, [len(self.intercepts)])
        model = replace(self, intercepts=intercepts, slopes=slopes.reshape(self.slopes.shape))
        vars(model)["_choices"] = self._choices
        return model


class FittedWeights(NamedTuple):
    model: WeightModel
    cov: Array  # of its coefficients
    edf: Array  # of each slope, in their shape
    sds: Array  # of each part's blocks
    converged: bool


def constant_weights(kinds: Array, log_sds: Array, shares: Array, features: Array) -> WeightModel:
    real, count = kinds >= 0, kinds.max() + 1
    totals = np.bincount(kinds[real], shares[real])
    middles = np.bincount(kinds[real], (shares * log_sds)[real]) / totals
    odds = np.log(shares[0] / totals.sum()) if kinds[0] < 0 else 0.0
    intercepts = np.r_[odds, np.log(totals), np.log(shares[real])]
    # Far from the middle the tilt levels off, so that it cannot favour the widest scales of all.
    levels = 2 * np.tanh((log_sds - middles[kinds]) / 2)
    limits = np.array([features.min(axis=1, initial=0), features.max(axis=1, initial=0)])
    return WeightModel(kinds, levels, intercepts, np.zeros((count + 2, len(features))), limits)


@dataclass(frozen=True)
class Problem:
    likelihoods: Array  # (leaves, n)
    weights: Array  # (n,), how many units each stands for
    features: Array  # (features, n), without the intercept
    blocks: Array  # (features,)
    pseudo_counts: Array  # (leaves,), of units whose features are zero

    def settled_shares(self, shares: Array) -> Array:
        return best_shares(self.likelihoods, self.weights, shares, self.pseudo_counts, 150)[0]

    def fit(self, model: WeightModel, sds: Array | None = None) -> FittedWeights:
        """Gauss-Newton steps. Unless the blocks' `sds` are given, each step also updates them."""
        fixed, count = len(model.intercepts), self.blocks.max(initial=-1) + 1
        blocks = np.r_[np.full(fixed, -1), (model.parts[:, None] * count + self.blocks).ravel()]
        scales, tunings = _BLOCK_SCALES.repeat(count), _MOST_TUNINGS * (sds is None)
        sds, (value, state) = scales if sds is None else sds, self._evaluate(model)
        for number in range(_MOST_STEPS):
            ridge = np.r_[np.zeros(fixed), sds[blocks[fixed:]] ** -2]
            gradient, information = self._derivatives(model, *state)
            gradient -= ridge * model.coefficients
            # A weight that is heading for zero has next to no information, and must not leap.
            damping = np.where(blocks < 0, np.abs(gradient) + 1e-3, 0)
            cov = linalg.inv(information + np.diag(ridge + damping))
            edf, step = 1 - ridge * cov.diagonal(), cov @ gradient
            before, gain = value - ridge @ model.coefficients**2 / 2, 0.0
            for _ in range(_MOST_HALVINGS):
                found = self._evaluate(trial := model.moved(step))
                if (rise := found[0] - ridge @ trial.coefficients**2 / 2 - before) > 0:
                    model, (value, state), gain = trial, found, rise
                    break
                step /= 2
            old = sds
            if number < tunings:
                sds = retuned(sds, scales, blocks, model.coefficients, edf)
            calm = np.allclose(sds, old, rtol=0.1)
            if converged := calm and gain < max(_TOLERANCE * len(self.weights), 0.01):
                break
        if self.weights.max() > 1:  # a unit that stands for many does not inform as they would
            scores = model.scores(*state, self._features)[:, :-1]
            cov += cov @ (scores * (self.weights**2 - self.weights)) @ scores.T @ cov
        return FittedWeights(model, cov, edf[fixed:].reshape(model.slopes.shape), sds, converged)

    def _evaluate(self, model: WeightModel) -> tuple[float, tuple[Weights, Array]]:
        """The pseudo-observations are one more unit, the last."""
        weights = model.at(self._features)
        joint = np.exp(np.maximum(weights.log, -200))
        joint[:, :-1] *= self.likelihoods
        total = joint.sum(axis=0)
        joint /= total
        joint[:, -1] = self.pseudo_counts
        value = self.weights @ np.log(total[:-1]) + self.pseudo_counts @ weights.log[:, -1]
        return float(value), (weights, joint)

    def _derivatives(
        self, model: WeightModel, weights: Weights, shares: Array
    ) -> tuple[Array, Array]:
        scores = model.scores(weights, shares, self._features)
        gradient, leaves = scores @ np.r_[self.weights, 1], np.eye(len(shares))
        scores *= np.sqrt(np.r_[self.weights, 0])
        information = scores @ scores.T
        origin = np.zeros((len(self.features), len(leaves)))
        pseudo = model.scores(model.at(origin), leaves, origin) * np.sqrt(self.pseudo_counts)
        return gradient, information + pseudo @ pseudo.T

    @cached_property
    def _features(self) -> Array:
        return np.column_stack([self.features, np.zeros(len(self.features))])
