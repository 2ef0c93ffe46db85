"""The paper's basis for the score: {1, x, Φ(x)} × {1, y}, further powers of y, and the Dₖ terms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family
from cfmodel._formula.limits import check_centres
from cfmodel._numerics import radial
from cfmodel._score.tweedie import tweedie
from cfmodel._tables.training import Training


@dataclass(frozen=True)
class Kernels:
    """The radial functions Φ of one smooth."""

    columns: Array
    centres: Array


@dataclass(frozen=True)
class PaperDesign:
    """Everything is standardised, so that one ridge penalty and one bandwidth suit any units."""

    y_mean: float
    y_sd: float
    x_mean: Array
    x_sd: Array
    columns: Array
    kernels: tuple[Kernels, ...]
    bandwidth: float
    degree: int
    noise_mean: float  # of the log
    noise_sd: float
    noise_terms: int  # K, the number of shared Dₖ
    noise_is_covariate: bool  # an exposure moves the counts themselves

    def basis(self, family: Family, units: Units) -> PaperBasis:
        return PaperBasis(self, family, units)


class PaperBasis:
    """The functions whose derivatives in y (for counts, differences) are the paper's Bⱼ."""

    def __init__(self, design: PaperDesign, family: Family, units: Units) -> None:
        self.design, self.family = design, family
        x = (units.x - design.x_mean) / design.x_sd
        noise = np.clip((np.log(units.noise) - design.noise_mean) / design.noise_sd, -6, 6)
        features = [x[:, design.columns].T, noise[None][: int(design.noise_is_covariate)]]
        features += [
            radial.gaussian(k.centres, x[:, k.columns], design.bandwidth) for k in design.kernels
        ]
        self.features = np.vstack(features)
        self.feature_sum = self.features.sum(axis=0)
        self.noise_terms = np.polynomial.hermite_e.hermevander(noise, design.noise_terms).T[1:]
        self.polynomials = _antiderivatives(design.degree, design.y_sd, family.discrete)

    def _expand(self, by_power: Array) -> Array:
        # Written in place, since copying these rows costs more than computing them.
        sizes = [len(by_power), len(self.features), len(self.features), len(self.noise_terms)]
        out = np.empty((sum(sizes), by_power.shape[1]), by_power.dtype)
        powers, level, slope, noise = np.split(out, np.cumsum(sizes[:-1]))
        powers[:] = by_power
        np.multiply(self.features, by_power[0], out=level)
        np.multiply(self.features, by_power[1], out=slope)
        shared = by_power.sum(axis=0) + self.feature_sum * (by_power[0] + by_power[1])
        np.multiply(self.noise_terms, shared, out=noise)
        return out

    def _evaluate(self, axis: Array, order: int) -> Array:
        u = (axis - self.design.y_mean) / self.design.y_sd
        polynomials = np.polynomial.polynomial.polyder(
            self.polynomials, order, 1 / self.design.y_sd
        )
        return np.polynomial.polynomial.polyval(u, polynomials)

    def values(self, y: Array) -> Array:
        return self._expand(self._evaluate(tweedie(self.family).axis(y)[0], 0))

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        axis, slope, curvature = tweedie(self.family).axis(y)
        first, second = self._evaluate(axis, 1), self._evaluate(axis, 2)
        return self._expand(first * slope), self._expand(second * slope**2 + first * curvature)


def _antiderivatives(degree: int, sd: float, discrete: bool) -> Array:
    """In column k, the polynomial in u whose derivative is u^k, or whose step in y is."""
    table = np.zeros((degree + 2, degree + 1))
    bernoulli = special.bernoulli(degree + 1)
    for k in range(degree + 1):
        table[k + 1, k] = 1 / (k + 1)
        for j in range(1, k + 2) if discrete else ():  # Faulhaber's formula
            table[j, k] = special.comb(k + 1, j) * bernoulli[k + 1 - j] * sd ** (j - k) / (k + 1)
    return table


class Layout(NamedTuple):
    design: PaperDesign
    labels: tuple[str, ...]
    owners: Array  # the number of the term that each function belongs to, or -1


def lay_out(training: Training, centres: int, degree: int, noise_terms: int) -> Layout:
    check_centres(sum(term.k or centres for term in training.terms if term.kind == "smooth"))
    family, pilot = training.family, training.pilot
    x_sd = np.where(training.x_sd > 0, training.x_sd, 1)
    names, owners, columns, kernels = [], [], [], []
    for number, term in enumerate(training.terms):
        for column, label in zip(term.columns, term.labels, strict=True):
            if training.usable[column]:
                names.append(label)
                owners.append(number)
                columns.append(column)
    log_noise = np.log(pilot.noise)
    noise_varies = np.ptp(log_noise) > 1e-9
    if noise_is_covariate := bool(noise_varies and family.discrete):
        names, owners = [*names, "log_exposure"], [*owners, -1]
    for number, term in enumerate(training.terms):
        inputs = np.array([c for c in term.columns if training.x_sd[c] > 0], dtype=int)
        if term.kind != "smooth" or len(inputs) == 0:
            continue
        points = ((pilot.x - training.x_mean) / x_sd)[:, inputs]
        chosen = radial.choose_centres(points, term.k or centres, training.seed)
        if 2 * (len(names) + len(chosen)) > len(pilot):
            training.warn(
                "straight_line",
                f"With only {len(pilot)} usable rows, {term.name} is fitted as a straight line.",
            )
            continue
        kernels.append(Kernels(inputs, chosen))
        names += [f"{term.name}.{i + 1}" for i in range(len(chosen))]
        owners += [number] * len(chosen)
    axis = tweedie(family).axis(pilot.y)[0]
    y_sd = max(float(axis.std()), 1.0 if family.discrete else 0.1 * training.screen.scale)
    shared = noise_terms if noise_varies and not family.discrete else 0
    design = PaperDesign(
        float(axis.mean()),
        y_sd,
        training.x_mean,
        x_sd,
        np.array(columns, dtype=int),
        tuple(kernels),
        1.0,
        degree,
        float(log_noise.mean()),
        float(log_noise.std()) if noise_varies else np.inf,
        shared,
        noise_is_covariate,
    )
    powers = ["Intercept", "y", *(f"y^{k}" for k in range(2, degree + 1))]
    labels = (
        *powers,
        *names,
        *(f"y:{name}" for name in names),
        *(f"D{k + 1}" for k in range(shared)),
    )
    return Layout(design, labels, np.array([-1] * len(powers) + 2 * owners + [-1] * shared))
