"""The objective's penalty: ridges that the data choose, and a weak prior on τ and π."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._families.base import Family
from cfmodel._numerics.special import invert_symmetric
from cfmodel._prior import defaults
from cfmodel._prior.features import CurveBlock
from cfmodel._prior.model import Model


class SdPrior(NamedTuple):
    """The density s^rise (1 + s / scale)^-(rise + 1) of log s, for a standard deviation s."""

    scale: Array | float
    rise: Array | float

    def at(self, sd: Array) -> tuple[Array, Array, Array]:
        """The log density, its slope in log s, and minus its second derivative."""
        fall = self.fall(sd)
        value = self.rise * np.log(sd) - (self.rise + 1) * np.log1p(sd / self.scale)
        return value, self.rise - fall, fall * self.scale / (sd + self.scale)

    def fall(self, sd: Array) -> Array:
        """How far the slope is below `rise`."""
        return (self.rise + 1) * sd / (sd + self.scale)


class Penalty:
    """S, β₀ and h of the objective. Without `active`, the fit is plain maximum likelihood."""

    def __init__(
        self,
        model: Model,
        family: Family,
        informative_rows: float,
        noise_trend: float,
        *,
        active: bool,
    ) -> None:
        """`noise_trend` is the variance of the part of the log stated variance that x predicts."""
        self.model, self.active, parts = model, active, model.parts
        size, self._jeffreys = parts.tails.stop, family.jeffreys
        self.mean, self._fixed = np.zeros(size), np.full(size, 1e-10)
        self.mean[parts.tails] = defaults.TAIL_STEP_MEAN
        self.mean[size - len(model.slabs) :] = defaults.SLAB_STEP_MEAN
        self._fixed[parts.tails] = defaults.TAIL_STEP_SD**-2
        self._fixed[parts.skew] = defaults.SKEW_SD**-2
        self._counts = defaults.SPIKE_COUNTS[
            (model.spike or "narrow") if family.link.signed else "rates"
        ]

        blocks, owners = model.features.blocks, model.features.owners
        curved = np.array([False, *(isinstance(blocks[b], CurveBlock) for b in owners[1:])])
        self._per_row = np.zeros(size)
        for part in (parts.spread, parts.null)[: 2 * model.is_mixture]:
            ridges = np.where(curved[model.shape_rows], *defaults.ROW_RIDGES)
            self._per_row[part][1:] = ridges[1:] * noise_trend / (1 + noise_trend)
        self.rows = 0
        plain = sum(len(block.labels) for block in blocks if not block.pooled)
        plain_rise = (informative_rows / (defaults.ROWS_TO_POOL * max(plain, 1))) ** 2
        members, priors = [], []
        self.blocks: list[tuple[str, int]] = []
        for name in defaults.BLOCK_RISE if active else ():
            part = getattr(parts, name)
            owner = owners if name == "location" else owners[model.shape_rows]
            for number in np.unique(owner[1:]) if part.stop > part.start else ():
                rise = defaults.BLOCK_RISE[name]
                if name == "location" and not blocks[number].pooled:
                    rise = min(rise + plain_rise, defaults.LARGEST_RISE)
                members.append(
                    np.isin(np.arange(size), part.start + np.flatnonzero(owner == number))
                )
                priors.append((defaults.BLOCK_SCALE[name], rise))
                self.blocks.append((name, int(number)))
        self._members = np.array(members, dtype=float).reshape(-1, size)
        self._priors = SdPrior(*np.array(priors).reshape(-1, 2).T)
        self.sds = np.asarray(self._priors.scale * self._priors.rise)

    @property
    def start(self) -> Array:
        """β₀, with π where h would have it."""
        start = self.mean.copy()
        start[self.model.parts.null][:1] = np.log(self._counts[0] / self._counts[1])
        start[self.model.parts.width] = 2 * np.log(np.prod(defaults.SPIKE_WIDTH))
        return start

    @property
    def ridge(self) -> Array:
        """The diagonal of S."""
        return self._fixed + self.rows * self._per_row + self.sds**-2 @ self._members

    def value(self, coefficients: Array) -> float:
        distance = coefficients - self.mean
        return float(self.typical(coefficients)[0] - 0.5 * distance @ (self.ridge * distance))

    def typical(self, coefficients: Array) -> tuple[float, Array, Array]:
        """log h, its gradient, and the diagonal of minus its Hessian."""
        value, gradient, curvature = 0.0, *np.zeros((2, len(coefficients)))
        parts = self.model.parts
        priors = [(parts.spread.start, SdPrior(1.0, defaults.TAU_RISE))] * self.active
        if self.model.spike == "narrow":
            priors.append((parts.width.start, SdPrior(*defaults.SPIKE_WIDTH)))
        for place, prior in priors:  # the coefficient is the log of a variance
            log_density, slope, bend = prior.at(np.exp(coefficients[place] / 2))
            value += float(log_density)
            gradient[place], curvature[place] = slope / 2, bend / 4
        if self.active and self.model.free_location:
            log_prior, rise = self._jeffreys(self.model.centre + self.model.scale * coefficients[0])
            value, gradient[0] = value + log_prior, rise * self.model.scale
        if self.model.skewed:
            place, cost = parts.skew.start, self.rows * defaults.SKEW_COST
            skew = coefficients[place]
            value, gradient[place] = value - cost * skew**4, -4 * cost * skew**3
            curvature[place] = 12 * cost * skew**2
        if self.model.is_mixture:
            place, (nulls, effects) = self.model.parts.null.start, self._counts
            odds, share = coefficients[place], special.expit(coefficients[place])
            value += nulls * special.log_expit(odds) + effects * special.log_expit(-odds)
            gradient[place] = nulls - (nulls + effects) * share
            curvature[place] = (nulls + effects) * share * (1 - share)
        return value, gradient, curvature

    def tune(
        self, coefficients: Array, gradient: Array, curvatures: list[Array], updates: int
    ) -> None:
        """Fellner-Schall updates of the ridges, on a quadratic model of the rest of the objective.

        `curvatures` are those of m's coefficients and of the others. See Wood and Fasiolo (2017),
        Biometrics 73, 1071-1081.
        """
        count, rise, first = len(curvatures[0]), self._priors.rise, self.sds
        blocks = list(zip((slice(count), slice(count, None)), curvatures, strict=True))
        target = gradient + np.concatenate([c @ (coefficients - self.mean)[b] for b, c in blocks])
        for _ in range(updates if len(self.sds) else 0):
            ridge, (solution, variance) = self.ridge, np.empty((2, len(target)))
            for block, curvature in blocks:
                covariance = invert_symmetric(curvature + np.diag(ridge[block]))
                solution[block], variance[block] = covariance @ target[block], covariance.diagonal()
            energy = self._members @ np.square(solution) / self.sds**2
            freedom = self._members @ np.maximum(1 / ridge - variance, 0) / self.sds**2
            change = np.sqrt((energy + rise) / (freedom + self._priors.fall(self.sds)))
            # Far from the optimum the quadratic model can promise any size of effect.
            last, self.sds = self.sds, np.minimum(self.sds * change, defaults.FASTEST_RISE * first)
            if np.abs(self.sds / last - 1).max() < 0.02:
                break
