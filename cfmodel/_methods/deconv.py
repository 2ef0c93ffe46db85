"""Efron's (2016) deconvolution: one smooth prior for all units, which ignores the covariates.

The log weights on a grid are a natural spline with coefficients α, penalised by c₀‖α‖. Each grid
point carries a narrow conjugate kernel, so that units more precise than the grid keep their value.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cfmodel._base.options import number, whole_number
from cfmodel._base.report import Effect, Report
from cfmodel._base.units import Array, Sums, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Prior
from cfmodel._methods.linear import refuse_offset
from cfmodel._methods.rule import Rule, held_out_loss, join_losses
from cfmodel._numerics.special import invert_symmetric, normalise
from cfmodel._tables.threads import CHUNK_ROWS
from cfmodel._tables.training import Training

_GRID_POINTS = 50
_SLAB_WEIGHT = 1e-7


@dataclass(frozen=True)
class DeconvRule(Rule):
    grid: Array
    spread: float
    log_weights: Array

    def prior(self, family: Family, units: Units) -> Prior:
        return self.on_grid(self.log_weights[:, None])

    def on_grid(self, log_weights: Array) -> Prior:
        return Prior(log_weights, self.grid[:, None], np.full((len(self.grid), 1), self.spread))

    def base(self, family: Family, units: Units) -> Mixture:
        # A faint, wide last component lets a new unit far beyond the grid keep its value.
        low, high = self.grid[0], self.grid[-1]
        slab = normalise(self.log_weights)[1] + np.log(_SLAB_WEIGHT), high, (high - low) ** 2
        parts = zip(self.on_grid(self.log_weights[:, None]), slab, strict=True)
        return family.posterior(units, Prior(*(np.vstack([part, last]) for part, last in parts)))


def fit(training: Training, *, df: int = 5, c0: float = 1.0) -> tuple[Rule, Report]:
    from scipy.optimize import minimize

    refuse_offset(training, "deconv")
    family, pilot = training.family, training.pilot
    splines, c0 = _splines(whole_number("df", df, 2, 25)), number("c0", c0, 0)
    grid = _grid(training)
    flat = DeconvRule(grid, float(grid[1] - grid[0]) ** 2 / 2, np.zeros(len(grid)))
    _, location, spread = flat.on_grid(flat.log_weights)

    def likelihoods(units: Units) -> Array:
        return normalise(family.update(units, location, spread).loglik)[0]

    def gradients(table: Array, alpha: Array) -> Array:
        weights = normalise(alpha @ splines)[0]
        centred = (splines - (splines @ weights)[:, None]) * weights
        return centred @ table / (weights @ table)

    def objective(alpha: Array) -> tuple[float, Array]:
        norm = np.sqrt(alpha @ alpha + 1e-6)
        loglik = np.log(normalise(alpha @ splines)[0] @ table).sum()
        slope = gradients(table, alpha).sum(axis=1) - c0 * alpha / norm
        return (c0 * norm - loglik) / len(pilot), -slope / len(pilot)

    def sums(units: Units) -> Sums:
        each = gradients(likelihoods(units), alpha)
        return each.sum(axis=1), each @ each.T

    table = np.hstack([likelihoods(chunk) for chunk in pilot.blocks(CHUNK_ROWS)])
    found = minimize(
        objective, np.zeros(len(splines)), jac=True, method="BFGS", options={"gtol": 1e-9}
    )
    alpha = found.x
    gradient, information = sums(pilot) if training.pilot_is_whole else training.total(sums)
    ridge = c0 / np.sqrt(alpha @ alpha + 1e-6)
    inverse = invert_symmetric(information + ridge * np.eye(len(alpha)))
    if not training.pilot_is_whole:
        step = inverse @ (gradient - ridge * alpha)
        weights = normalise(alpha @ splines)[0]
        alpha = alpha + step * min(1, 0.1 / max(np.sqrt(weights @ (step @ splines) ** 2), 1e-300))
    rule = DeconvRule(grid, flat.spread, alpha @ splines)

    losses = []
    for chunk in pilot.blocks(CHUNK_ROWS):
        held_out = alpha[:, None] - inverse @ gradients(likelihoods(chunk), alpha)
        losses.append(held_out_loss(family, chunk, rule.on_grid(splines.T @ held_out)))
    return rule, Report(
        *join_losses(losses),
        tuple(f"prior.{i + 1}" for i in range(len(alpha))),
        alpha,
        inverse @ information @ inverse,
        effects=(Effect("prior", "score", float((inverse * information).sum())),),
        converged=bool(np.abs(found.jac).max() < 1e-4),
        details={"Covariates": "not used by this method"},
    )


def _grid(training: Training) -> Array:
    """Spans the raw estimates, each drawn in by its noise so that vague ones do not widen it."""
    screen, family, pilot = training.screen, training.family, training.pilot

    def reaches(units: Units) -> Array:
        link, variance = family.working(units)
        distance = link - screen.centre
        noise = np.sqrt(np.maximum(variance - screen.scale**2, 0))
        return np.sign(distance) * np.maximum(np.abs(distance) - 4 * noise, 0)

    def extremes(units: Units) -> Sums:
        # The working value of a zero depends on the other rows, so the pilot speaks for zeros.
        units = units.take(units.y > family.link.lowest)
        reach = reaches(units) if len(units) else np.zeros(1)
        return ([reach.min(), reach.max()],)  # lists add by joining

    reach = reaches(pilot)
    if not training.pilot_is_whole:
        reach = np.r_[reach, training.total(extremes)[0]]
    ends = min(reach.min(), -2 * screen.scale), max(reach.max(), 2 * screen.scale)
    return screen.centre + np.linspace(*ends, _GRID_POINTS)


def _splines(df: int) -> Array:
    """An orthonormal basis of the centred natural cubic splines on the grid; (df, points)."""
    from scipy.interpolate import CubicSpline

    cardinal = CubicSpline(np.linspace(0, 1, df + 1), np.eye(df + 1), bc_type="natural")
    values = cardinal(np.linspace(0, 1, _GRID_POINTS))[:, 1:]
    return np.linalg.qr(values - values.mean(axis=0))[0].T
