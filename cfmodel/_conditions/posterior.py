"""The posterior of each unit's effects: a mixture over the prior's components."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.algebra import add_by_unit, inverse, squared, symmetric_roots
from cfmodel._conditions.likelihood import Estimates, UnitLikelihood
from cfmodel._conditions.patterns import NormalPosteriors, Pattern, kinds_of, log_likelihoods
from cfmodel._conditions.prior import Covariates, JointPrior
from cfmodel._conditions.scatter import Scatter, ScatterPosterior, as_normals
from cfmodel._distributions.mixture import NormalMixture
from cfmodel._numerics.special import normalise

TILE_NUMBERS = 1_000_000  # in the precisions of the units that a posterior may hold
_NEGLIGIBLE = 1e-9  # a component with less of a unit's posterior is left out
_SLIGHT = 1e-5  # the same, for means over many units
_CENTRE_STEPS = 6


def rows_of_units(units: Array, chosen: Array) -> tuple[Array, Array]:
    """The rows of the chosen units, and the place of each one's unit among those.

    `units` is each row's, in increasing order.
    """
    first, last = np.searchsorted(units, [chosen, chosen + 1])
    places = np.arange(len(chosen)).repeat(last - first)
    return np.arange(len(places)) + (last - np.cumsum(last - first))[places], places


class JointPosterior:
    """It is worked out at the fitted centres, and then inherits their error to first order."""

    def __init__(self, prior: JointPrior, estimates: Estimates, covariates: Covariates) -> None:
        self.prior, self.covariates = prior, covariates
        self._log_weights = prior.log_weights(covariates)
        self._condition_on(estimates, prior.centre(covariates))
        # The error in a unit's centres is `_error_map` times the fitted ones', plus a private part.
        self._error_map = np.eye(len(prior.median_se))[None]
        if prior.centres and prior.groups and (new := ~prior.groups.find(covariates)[0]).any():
            self._update_centres(estimates, self._centre_cov * new[:, None, None])

    def _condition_on(self, estimates: Estimates, centre: Array) -> None:
        self.centre, self.residuals = centre, estimates.centred(centre)
        self.likelihood = self.prior.likelihood(self.residuals)
        logs = log_likelihoods(self.prior.patterns, self.likelihood) + self._log_weights
        self.responsibilities, self.log_ratio = normalise(logs)
        vars(self).pop("_centre_slopes", None)

    def _update_centres(self, estimates: Estimates, cov: Array) -> None:
        """A new unit can say much of its group's effect, so its centres move to their mode."""
        fitted, shift = self.centre, np.zeros((*cov.shape[:2], 1))
        for _ in range(_CENTRE_STEPS):
            score, information = self._centre_slopes.derivatives()
            self._error_map = np.linalg.inv(np.eye(len(score)) + cov @ information)
            shift = self._error_map @ cov @ (score.T[:, :, None] + information @ shift)
            self._condition_on(estimates, fitted + shift[:, :, 0].T)

    def _normals(
        self, wanted: Array | None = None
    ) -> Iterator[tuple[Pattern, Array, Array, NormalPosteriors]]:
        """Each with its pairs' components and responsibilities."""
        wanted = self.responsibilities > _NEGLIGIBLE if wanted is None else wanted
        for pattern, own in self.prior.components:
            if isinstance(pattern, Pattern):
                for normals in pattern.posteriors(self.likelihood, wanted[own]):
                    shares = normals.pick(self.responsibilities[own])
                    yield pattern, own.start + normals.scales, shares, normals

    def scattered(
        self, least: float = _NEGLIGIBLE, *, drawn: bool = False
    ) -> Iterator[tuple[slice, ScatterPosterior]]:
        """What `_normals` leaves out, each with its pattern's components."""
        for pattern, own in self.prior.components:
            if isinstance(pattern, Scatter):
                weights = self.responsibilities[own]
                weights = weights * (weights.sum(axis=0) > least)
                for part in pattern.posteriors(self.likelihood, weights, drawn):
                    yield own, part

    def marginals(self, conditions: Array, units: Array) -> NormalMixture:
        """The posterior of each of these effects."""
        prior, (size, count) = self.prior, self.centre.shape
        # An effect has a normal for each component that can move it, and for each scattered sign.
        widths = np.zeros((len(self.responsibilities), size), dtype=int)
        for pattern, own in prior.components:
            widths[own, pattern.support] = pattern.signs if isinstance(pattern, Scatter) else 1
        zero = (widths == 0).T @ self.responsibilities
        widths[0] = 1  # for the point mass
        starts = (widths.cumsum(axis=0) - widths) * size * count + np.arange(size) * count
        weights, means, variances = mixture = np.zeros((3, widths.sum(axis=0).max() * size * count))
        for pattern, components, shares, normals in self._normals():
            at = starts.T[pattern.support].take(components, axis=1) + normals.units
            weights[at], means[at], variances[at] = shares, normals.mean, normals.variances
        mixture = mixture.reshape(3, -1, size, count)
        for own, part in self.scattered():
            zero[:, part.units] += part.zero
            found = as_normals(part.moments)
            for r, first in enumerate(widths[: own.start].sum(axis=0)):
                mixture[:, first : first + found.shape[2], r, part.units] = found[:, r]
        mixture[0, 0] = zero
        chosen = mixture.reshape(3, -1, size * count).take(conditions * count + units, axis=2)
        error = self._added_cov[units, conditions, conditions] if prior.centres else 0.0
        usual = prior.median_se[conditions] ** 2
        return self._mixture(chosen, self.centre[conditions, units], error, usual)

    def by_row(self, units: Array) -> Iterator[tuple[Pattern, int, Array, Array, Array]]:
        """Each component with the rows that it may hold, and their units' means and roots."""
        for pattern, components, _, normals in self._normals():
            for run in normals.runs():
                rows, pairs = rows_of_units(units, normals.units[run])
                mean, root = normals.mean[:, run][:, pairs], normals.root[:, :, run][:, :, pairs]
                yield pattern, components[run.start], rows, mean, root

    def combined(self, multipliers: Array, units: Array, null: float | None) -> NormalMixture:
        """The posterior of each row's sum of effects. `multipliers` has shape (conditions, rows).

        With a `null`, the effects are measured from the prior's, and their sum from this one.
        """
        prior, shares = self.prior, self.responsibilities[:, units]
        moves = np.zeros(shares.shape, dtype=bool)
        is_contrast = np.abs(multipliers.sum(axis=0)) <= 1e-12 * np.abs(multipliers).sum(axis=0)
        for pattern, own in prior.components:
            cancels = is_contrast & (pattern.kind == "equal")
            moves[own] = multipliers[pattern.support].any(axis=0) & ~cancels
        means, variances = np.zeros((2, *shares.shape))
        for pattern, component, rows, mean, root in self.by_row(units):
            by = multipliers[np.ix_(pattern.support, rows)]
            means[component, rows] = np.einsum("rn,rn->n", by, mean)
            variances[component, rows] = np.square(np.einsum("rn,rkn->kn", by, root)).sum(axis=0)
        centre, error = np.full(len(units), null or 0.0), 0.0
        if null is None:
            centre = np.einsum("rn,rn->n", multipliers, self.centre[:, units])
        if prior.centres:
            error = np.einsum("rn,nrs,sn->n", multipliers, self._added_cov[units], multipliers)
        weights, zero = shares * (moves & (variances > 0)), (shares * ~moves).sum(axis=0)
        cases: dict[int, Array] = {}
        for own, part in self.scattered():
            every_row, every_place = rows_of_units(units, part.units)
            turns = every_row - np.searchsorted(units, units[every_row])
            for turn in np.unique(turns):  # each unit's first row, then its second, and so on
                rows, places = every_row[turns == turn], every_place[turns == turn]
                by_unit = np.zeros((len(multipliers), len(part.units)))
                by_unit[:, places] = multipliers[:, rows]
                if by_unit.any():
                    none, moments = part.combined(by_unit)
                    zero[rows] += none[places] * multipliers[:, rows].any(axis=0)
                    if own.start not in cases:
                        cases[own.start] = np.zeros((*moments.shape[:2], len(units)))
                    cases[own.start][:, :, rows] = as_normals(moments[:, :, places])
        weights[0] = zero
        mixture = np.hstack([[weights, means, variances], *cases.values()])
        return self._mixture(mixture, centre, error, prior.median_se**2 @ multipliers**2)

    def _mixture(
        self, normals: Array, centre: Array, error: Array | float, usual: Array
    ) -> NormalMixture:
        """It overwrites `normals`, whose first component is the point mass.

        A component with no weight gets the `usual` variance, which keeps it proper.
        """
        atom, used = int(self.prior.has_null), normals[0].max(axis=1) > 0
        used[0] = atom
        used[-1] |= not used[1:].any()
        weights, means, variances = normals if used.all() else normals.compress(used, axis=1)
        means += centre
        variances[atom:] += np.where(weights[atom:] > 0, error, usual)
        weights /= weights.sum(axis=0)
        return NormalMixture(weights, means, variances)

    def moments(self) -> tuple[Array, Array]:
        """Each unit's mean and covariance, given the fitted centres."""
        size, count = self.centre.shape
        mean, cov, found = np.zeros((size, count)), np.zeros((size, size, count)), []
        cells = np.arange(size**2).reshape(size, size)
        for pattern, _, shares, normals in self._normals():
            support, units = pattern.support, normals.units
            add_by_unit(mean, support, units, normals.mean * shares)
            add_by_unit(cov, cells[np.ix_(support, support)], units, squared(normals.root) * shares)
            for run in normals.runs():
                found.append((support, units[run], normals.mean[:, run], shares[run]))
        for _, part in self.scattered():
            mean[:, part.units] += part.moments[1].sum(axis=1)
        for _, part in self.scattered():
            cov[:, :, part.units] += part.second_moments(mean[:, part.units])
        cov += self.responsibilities[0] * mean[:, None] * mean
        for support, units, own, shares in found:
            gap = -mean[:, units]
            gap[support] += own
            add_by_unit(cov, cells, units, shares * gap[:, None] * gap)
        return self.centre + mean, cov + self._unshared_cov.transpose(1, 2, 0)

    def variances(self) -> tuple[Array, Array]:
        """As `moments`, with only the covariance's diagonal. It is quick, and good to 3 digits."""
        wanted, (mean, squares) = self.responsibilities > _SLIGHT, np.zeros((2, *self.centre.shape))
        for pattern, _, shares, normals in self._normals(wanted):
            second = normals.mean**2 + normals.variances
            add_by_unit(mean, pattern.support, normals.units, shares * normals.mean)
            add_by_unit(squares, pattern.support, normals.units, shares * second)
        normal = kinds_of(self.prior.patterns) != "scattered"
        total = (self.responsibilities * wanted)[normal].sum(axis=0)
        for _, part in self.scattered(_SLIGHT):
            mean[:, part.units] += part.moments[1].sum(axis=1)
            squares[:, part.units] += part.moments[2].sum(axis=1)
            total[part.units] += part.weights.sum(axis=0)
        variances = np.maximum(squares / total - (mean / total) ** 2, 0)
        if self.prior.centres and self.prior.groups:
            variances += np.einsum("nrr->rn", self._added_cov)
        return self.centre + mean / total, variances

    def score(self) -> Array:
        """∇ log m(y) by Tweedie's formula, and the diagonal of its derivative, stacked."""
        precision, (mean, cov) = self.likelihood.precision, self.moments()
        score = np.einsum("rsn,sn->rn", precision, mean - self.centre) - self.likelihood.score
        spread = precision.transpose(2, 0, 1) @ cov.transpose(2, 0, 1)
        slope = np.einsum("nrs,srn->rn", spread, precision) - np.einsum("rrn->rn", precision)
        return np.array([score, slope])

    def draws(self, count: int, rng: np.random.Generator, seed: list[int]) -> Array:
        """Shape (conditions, n, count). The error in the centres depends on `seed` alone."""
        levels = rng.uniform(size=(len(self.log_ratio), count))
        chosen = np.zeros(levels.shape, dtype=np.intp)
        for below in np.cumsum(self.responsibilities, axis=0)[:-1]:
            chosen += levels > below[:, None]
        wanted = np.zeros(self.responsibilities.shape, dtype=bool)
        wanted[chosen, np.arange(len(chosen))[:, None]] = True
        out = self.centre[:, :, None].repeat(count, axis=2)
        for pattern, components, _, normals in self._normals(wanted):
            pairs, columns = np.nonzero(chosen[normals.units] == components[:, None])
            values = normals.mean[:, pairs]
            for root in normals.root.transpose(1, 0, 2):
                values += root[:, pairs] * rng.normal(size=len(pairs))
            out[pattern.support[:, None], normals.units[pairs], columns] += values
        for own, part in self.scattered(drawn=True):
            picked = chosen[part.units]
            at, columns = np.nonzero((own.start <= picked) & (picked < own.stop))
            out[:, part.units[at], columns] += part.draws(at, rng)
        if self.prior.centres:
            errors = self.prior.centres.draw_errors(self.covariates, count, seed).swapaxes(0, 1)
            out += (self.shared_slopes @ errors).swapaxes(0, 1)
        if self._unshared_cov.any():
            roots = symmetric_roots(self._unshared_cov, self.prior.median_se)
            out += (roots @ rng.normal(size=(*roots.shape[:2], count))).swapaxes(0, 1)
        return out

    # What follows is for a prior with centres. Its matrices are stacks, of shape (n, m, m).

    @cached_property
    def _centre_slopes(self) -> CentreSlopes:
        pattern = self.prior.only_pattern
        slopes = CentreSlopes(pattern, self.likelihood, self.responsibilities[1:])
        for normals in pattern.posteriors(self.likelihood, slopes.wanted):
            slopes.add(normals)
        return slopes

    @cached_property
    def _centre_cov(self) -> Array:
        assert self.prior.centres
        return self.prior.centres.covariances(self.covariates).transpose(2, 0, 1)

    @property
    def shared_slopes(self) -> Array:
        """Of the effects, in the error of the fitted centres."""
        return self._centre_slopes.stack @ self._error_map

    @cached_property
    def _added_cov(self) -> Array:
        """What the error in its centres adds to each unit's covariance."""
        return self.shared_slopes @ self._centre_cov @ self._centre_slopes.stack.transpose(0, 2, 1)

    @cached_property
    def _unshared_cov(self) -> Array:
        """The part of that which a new unit shares with no other."""
        if not (self.prior.centres and self.prior.groups):
            return np.zeros((1, 1, 1))
        own = (self._centre_slopes.stack - self.shared_slopes).transpose(0, 2, 1)
        return self.shared_slopes @ self._centre_cov @ own


class CentreSlopes:
    """Gathers the slopes of each unit's posterior mean in its centres, without a null.

    They are Σₖ responsibilityₖ × posterior covarianceₖ × (sₖ U)⁻¹.
    """

    def __init__(self, pattern: Pattern, likelihood: UnitLikelihood, shares: Array) -> None:
        self.wanted = shares > _NEGLIGIBLE  # the pairs of a scale and a unit that must be added
        self._pattern, self._likelihood, self._shares = pattern, likelihood, shares
        self._total = np.zeros(likelihood.precision.shape)

    def add(self, normals: NormalPosteriors) -> None:
        squares = squared(normals.root)
        squares *= normals.pick(self._shares) / self._pattern.scales[normals.scales]
        add_by_unit(self._total, np.arange(self._pattern.covariance.size), normals.units, squares)

    @cached_property
    def stack(self) -> Array:
        """Shape (n, m, m)."""
        return (inverse(self._pattern.covariance) @ self._total).transpose(2, 0, 1)

    def derivatives(self) -> tuple[Array, Array]:
        """Each unit's score in its centres, and its information at fixed responsibilities."""
        slopes = self.stack.transpose(0, 2, 1)
        information = slopes @ self._likelihood.precision.transpose(2, 0, 1)
        score = np.einsum("nrs,sn->rn", slopes, self._likelihood.score)
        return score, (information + information.transpose(0, 2, 1)) / 2
