"""Fit the weights and the centres, as penalised regressions with several predictors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cfmodel._base.units import Array
from cfmodel._conditions.likelihood import Estimates
from cfmodel._conditions.posterior import CentreSlopes
from cfmodel._conditions.prior import GROUPED, Centres, Covariates, GroupEffects, WeightModel
from cfmodel._prior.weights import Weights
from cfmodel._regression.features import Features
from cfmodel._regression.laplace import Laplace
from cfmodel._regression.matrix import Bordered, ModelMatrix
from cfmodel._regression.penalty import Penalised, RidgePenalty, build_penalty
from cfmodel._regression.sd_prior import SdPrior
from cfmodel._tuning import conditions as tuning
from cfmodel._tuning import prior as prior_tuning
from cfmodel.errors import DataError

_MOST_CENTRES, _MOST_COUPLINGS = 4000, 50_000_000


@dataclass(frozen=True)
class UnitSample:
    """What a prior is learnt from."""

    estimates: Estimates
    covariates: Covariates
    weights: Array  # (n,), how many units each stands for
    features: Features
    median_se: Array  # each condition's standard error
    correlation: Array | None = None  # of the noise, if it was given

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, units: Array) -> UnitSample:
        parts = self.estimates.take(units), self.covariates.take(units), self.weights[units]
        return UnitSample(*parts, self.features, self.median_se, self.correlation)


class VectorRegression(NamedTuple):
    """The penalty of a fitted regression, and its coefficients' error."""

    penalty: RidgePenalty
    error: Laplace

    @property
    def edf(self) -> Array:
        """Of each coefficient of a feature."""
        return 1 - self.penalty.diagonal * self.error.cov.diagonal()

    def level_edf(self, features: Features) -> Array:
        """Shape (predictors, grouping terms)."""
        shrunk = np.array([self.error.trace(block) for block in self.penalty.level_blocks])
        owners = list(dict.fromkeys(self.penalty.owners))
        totals = np.bincount([owners.index(owner) for owner in self.penalty.owners], shrunk)
        return np.diff(features.level_starts) - totals.reshape(-1, len(features.groups))

    def groups(self, sample: UnitSample, values: Array) -> GroupEffects | None:
        if not (features := sample.features).groups:
            return None
        prior = self.penalty.factorise_prior(self.penalty.levels).inverse.diagonal()
        starts = features.level_starts
        totals = np.add.reduceat(prior.reshape(-1, starts[-1]), starts[:-1], axis=1)
        fitted = np.sort(sample.covariates.fingerprints)
        new_level = totals / np.diff(starts)
        return GroupEffects(values.reshape(-1, starts[-1]), self.error, new_level, fitted)


def _penalty(
    features: Features, size: int, grouped: list[Penalised], others: list[Penalised]
) -> RidgePenalty:
    """For `size` coefficients, and for the levels' effects on the `grouped` regressions."""
    if (levels := features.level_count * len(grouped)) * size > _MOST_COUPLINGS:
        raise DataError(
            f"The groups would have {levels:,} effects beside {size:,} other coefficients, which "
            "is too many with across=. Use fewer levels, terms or conditions."
        )
    fixed, no_rows = np.full(size, 1e-300), [each._replace(rows=each.rows[:0]) for each in grouped]
    dense = build_penalty(features, [*grouped, *others], fixed, grouped=False)
    of_levels = build_penalty(features, no_rows, fixed, grouped=True)
    priors = SdPrior(*np.hstack([np.array(dense.priors), np.array(of_levels.priors)]))
    # The sds start near their priors' scales, as the conditions have units of their own. Those of
    # groups rise slowly, so they start higher.
    sds = priors.scale * np.maximum(priors.power, 1)
    sds *= np.where(np.arange(len(sds)) < len(dense.members), 0.5, 3)
    penalty = replace(of_levels, members=dense.members, pools=dense.pools)
    return replace(penalty, priors=priors, sds=sds, held=np.zeros(len(sds), dtype=bool))


def _sd_prior(name: str, unit: float = 1.0) -> SdPrior:
    return SdPrior(prior_tuning.BLOCK_SCALE[name] * unit, prior_tuning.BLOCK_POWER)


def centre_penalty(features: Features, spreads: Array) -> RidgePenalty:
    """Each condition has its own variances, on the scale of its estimates' spread."""
    if (count := len(spreads) * len(features)) > _MOST_CENTRES:
        raise DataError(
            f"The centres would have {count:,} coefficients, and the limit is "
            f"{_MOST_CENTRES:,}. Use fewer terms, or a smaller k in s()."
        )
    rows, regressions = np.arange(len(features)), []
    for r, spread in enumerate(spreads):
        prior = _sd_prior("location", spread)
        plain = prior._replace(power=prior_tuning.LARGEST_POWER)
        regressions.append(Penalised(str(r), r * len(rows), rows, prior, plain))
    return _penalty(features, count, regressions, [])


def centre_step(
    sample: UnitSample,
    centres: Centres,
    penalty: RidgePenalty,
    slopes: CentreSlopes,
    tune: bool,
) -> tuple[Centres, VectorRegression]:
    """One step of penalised generalised least squares, for all the conditions together."""
    covariates, (size, width) = sample.covariates, centres.coefficients.shape
    features, (score, weights) = covariates.features, slopes.derivatives()
    products = (features[:, None] * features).reshape(width**2, -1)
    dense = (products @ weights.reshape(len(sample), -1)).reshape(width, width, size, size)
    information = Bordered.of(dense.transpose(2, 0, 3, 1).reshape(size * width, -1))
    gradient, at = (score @ features.T).ravel(), centres.coefficients.ravel()
    if covariates.levels:
        # No weight is quite zero, so that the sparse inverse holds every pair of conditions.
        weights = weights + 1e-30 / np.outer(sample.median_se, sample.median_se)
        matrix = covariates.levels.matrix(covariates.level_count).T.tocsr()
        rows = [covariates.level_rows(each) for each in weights.transpose(1, 2, 0)]
        cross = np.hstack([each.T @ features.T for each in rows])
        levels = sparse.vstack([matrix @ each for each in rows], format="csr")
        information = Bordered(information.dense, cross, levels)
        gradient = np.r_[gradient, (matrix @ score.T).T.ravel()]
        at = np.r_[at, centres.groups.values.ravel() if centres.groups else np.zeros(len(cross))]
    target = gradient + information @ at
    penalty = penalty.tuned(information, target) if tune else penalty
    found = VectorRegression(penalty, penalty.error(information))
    coefficients, effects = np.split(found.error.solve(target), [size * width])
    groups = found.groups(sample, effects)
    return Centres(coefficients.reshape(size, width), found.error.cov, groups), found


class FittedWeights(NamedTuple):
    model: WeightModel
    regression: VectorRegression
    cov: Array  # of the intercepts and the slopes
    converged: bool


def constant_weights(kinds: Array, log_sds: Array, shares: Array, features: Array) -> WeightModel:
    real, count = kinds >= 0, kinds.max() + 1
    totals = np.bincount(kinds[real], shares[real])
    middles = np.bincount(kinds[real], (shares * log_sds)[real]) / totals
    odds = np.log(shares[0] / totals.sum()) if kinds[0] < 0 else 0.0
    intercepts = np.r_[odds, np.log(totals), np.log(shares[real])]
    # Far from the middle the tilt levels off, so that it cannot favour the widest scales of all.
    log_sds = 2 * np.tanh((log_sds - middles[kinds]) / 2)
    limits = np.array([features[1:].min(axis=1, initial=0), features[1:].max(axis=1, initial=0)])
    return WeightModel(kinds, log_sds, intercepts, np.zeros((count + 2, limits.shape[1])), limits)


@dataclass(frozen=True)
class WeightLikelihood:
    sample: UnitSample
    likelihoods: Array  # (leaves, n)
    pseudo_counts: Array  # (leaves,), of units whose features are zero

    def fit(self, model: WeightModel, penalty: RidgePenalty | None = None) -> FittedWeights:
        """Gauss-Newton steps. Unless a `penalty` is given, each step also tunes one."""
        sample, fixed, tunings = self.sample, len(model.intercepts), 0
        if penalty is None:
            penalty, tunings = self._first_penalty(model), tuning.MOST_TUNINGS
        if sample.features.groups and not model.groups:
            zeros = np.zeros(len(GROUPED) * sample.features.level_count)
            initial = VectorRegression(penalty, Laplace(np.eye(0), np.eye(0)))
            model = replace(model, groups=initial.groups(sample, zeros))
        value, state = self.evaluate(model := replace(model, influence=None))
        for number in range(tuning.MOST_STEPS):
            at, (gradient, information) = model.coefficients, self.derivatives(model, *state)
            # A weight that is heading for zero has next to no information, and must not leap.
            damping = np.r_[np.abs(gradient[:fixed]) + 1e-3, np.zeros(model.slopes.size)]
            information = information.plus(damping)
            found = VectorRegression(penalty, penalty.error(information))
            step, gain = found.error.solve(gradient - penalty @ at), 0.0
            before = value - at @ (penalty @ at) / 2
            for _ in range(tuning.MOST_HALVINGS):
                new_value, new_state = self.evaluate(trial := model.moved(step))
                if (increase := new_value - (at + step) @ (penalty @ (at + step)) / 2 - before) > 0:
                    model, value, state, gain = trial, new_value, new_state, increase
                    break
                step /= 2
            if number < tunings:  # as if the checked point were the optimum
                at = model.coefficients
                penalty = penalty.tuned(information, information @ at + penalty @ at, once=True)
            stable = np.allclose(penalty.sds, found.penalty.sds, rtol=0.1)
            if converged := stable and gain < max(tuning.WEIGHTS_TOLERANCE * len(sample), 0.01):
                break
        cov = found.error.cov
        if sample.weights.max() > 1:  # a unit that stands for many does not inform as they would
            excess = self._scores(model, *state, np.sqrt(sample.weights**2 - sample.weights))
            cov = cov + cov @ excess.gram().dense @ cov
        if model.groups and (levels := sample.covariates.levels):
            groups = found.groups(sample, model.groups.values)
            grouped = model.scores(*state, sample.covariates)[1]
            assert groups
            influence = np.einsum("rsn,sn->rn", groups.covariances(levels), grouped)
            order = np.argsort(sample.covariates.fingerprints)
            model = replace(model, groups=groups, influence=influence[:, order])
        return FittedWeights(model, found, cov, converged)

    def _first_penalty(self, model: WeightModel) -> RidgePenalty:
        """The kinds of pattern share their variances."""
        features, start = self.sample.features, len(model.intercepts)
        rows, kinds = np.arange(1, len(features)), len(model.slopes) - 2
        odds, every_kind = _sd_prior("odds"), np.tile(rows, kinds)
        null = Penalised("null", start, rows, odds)
        pattern = Penalised("pattern", start + len(rows), every_kind, odds)
        spread = Penalised("spread", start + len(rows) * (kinds + 1), rows, _sd_prior("spread"))
        return _penalty(features, start + model.slopes.size, [null, spread], [pattern])

    def evaluate(self, model: WeightModel) -> tuple[float, tuple[Weights, Array]]:
        """The log likelihood, with the weights and the responsibilities."""
        weights = model.at(self.sample.covariates)
        joint = np.exp(np.maximum(weights.log, -200)) * self.likelihoods
        total = joint.sum(axis=0)
        joint /= total
        pseudo = self.pseudo_counts @ model.at(self._origin(1)).log[:, 0]
        return float(self.sample.weights @ np.log(total) + pseudo), (weights, joint)

    def derivatives(
        self, model: WeightModel, weights: Weights, responsibilities: Array
    ) -> tuple[Array, Bordered]:
        """The gradient, and the information by the outer products of the scores."""
        roots = np.sqrt(self.sample.weights)
        scores = self._scores(model, weights, responsibilities, roots)
        gradient, information = scores.sums(roots), scores.gram()
        origin, fixed = self._origin(len(responsibilities)), slice(len(model.intercepts))
        pseudo = model.scores(model.at(origin), np.eye(len(responsibilities)), origin)[0].dense
        gradient[fixed] += pseudo[fixed] @ self.pseudo_counts
        information.dense[fixed, fixed] += (pseudo[fixed] * self.pseudo_counts) @ pseudo[fixed].T
        return gradient, information

    def _scores(
        self, model: WeightModel, weights: Weights, responsibilities: Array, factors: Array
    ) -> ModelMatrix:
        """Each unit's times its factor. They are a fit's largest array, so they are not copied."""
        return model.scores(weights, responsibilities * factors, self.sample.covariates)[0]

    def _origin(self, count: int) -> Covariates:
        return Covariates(np.zeros((len(self.sample.features), count)))
