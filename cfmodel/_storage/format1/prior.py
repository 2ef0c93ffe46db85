"""The fitted anchor: θ | x ~ Σₖ pₖ · component(m(x), cₖ² τ²(x)), with perhaps a second mode."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Prior
from cfmodel._numerics.radial import matern
from cfmodel._numerics.special import quadratic_forms


@dataclass(frozen=True)
class LinearBlock:
    term: int
    labels: tuple[str, ...]
    columns: Array
    mean: Array
    scale: Array
    blend: float  # each column gains this share of their sum
    penalised: bool

    def rows(self, x: Array) -> Array:
        rows = ((x[:, self.columns] - self.mean) / self.scale).T
        return rows + self.blend * rows.sum(axis=0) if self.blend else rows


@dataclass(frozen=True)
class CurveBlock:
    """What a Matérn process adds to a straight line, in order of falling importance."""

    term: int
    labels: tuple[str, ...]
    columns: Array
    mean: Array
    scale: Array
    centres: Array
    bandwidth: float
    loadings: Array  # (labels, centres)
    line: Array  # (labels, 1 + columns): the straight line taken out of each function
    penalised: bool = True

    def rows(self, x: Array) -> Array:
        points = (x[:, self.columns] - self.mean) / self.scale
        rows = self.loadings @ matern(self.centres, points, self.bandwidth)
        rows -= self.line @ np.vstack([np.ones(len(points)), points.T])
        return rows


@dataclass(frozen=True)
class Features:
    blocks: tuple[LinearBlock | CurveBlock, ...]

    def matrix(self, x: Array) -> Array:
        """Shape (features, n): an intercept, then one or two blocks for each term."""
        return np.vstack([np.ones(len(x)), *(block.rows(x) for block in self.blocks)])

    def rows_of(self, term: int) -> Array:
        owners = [-1, *(block.term for block in self.blocks for _ in block.labels)]
        return np.flatnonzero(np.array(owners) == term)


class Doubt(NamedTuple):
    """The variances with which a prior was estimated."""

    location: Array
    log_spread: Array


class Surface(NamedTuple):
    """The anchor at some units' covariates."""

    location: Array
    log_spread: Array
    doubt: Array  # the variance of the estimated location
    log_weights: Array  # (components, 1 or n)
    mode: Array | None  # (3, n): the second mode's offset, log scale and log odds


@dataclass(frozen=True)
class NoiseTrend:
    """How log τ² follows a unit's own log noise, as when noisy units also have larger effects.

    The noise never enters m: a standard error can be a function of its estimate, and m would
    learn to rebuild the estimate from it.
    """

    mean: float
    sd: float
    bounds: tuple[float, float]  # of the log noise
    slope: float = 0.0
    usual: Array | None = None  # coefficients of the log noise on the features
    reach: tuple[float, float] = (-np.inf, np.inf)  # of the fitted units' log noise around that

    def row(self, noise: Array, matrix: Array) -> Array:
        level = np.log(noise)
        if self.usual is not None:
            # Noise far beyond any seen at such covariates is no evidence on the spread.
            usual = self.usual @ matrix
            excess = np.clip(level - usual, *self.reach)
            level = usual + excess * np.maximum(1 - np.abs(level - usual - excess) / 1.5, 0)
        return (np.clip(level, *self.bounds) - self.mean) / self.sd


@dataclass(frozen=True)
class SecondMode:
    """More components, at m + r · offset with spread r² · scale · τ², whose odds follow x.

    One rung r makes a compact mode. Several make a long tail on one side.
    """

    coefficients: Array  # the offset, the log scale, then the log odds' on the spread's features
    cov: Array
    rungs: Array  # (components, 1)
    log_shares: Array  # the same


@dataclass(frozen=True)
class Anchor:
    features: Features
    location: Array  # coefficients of m
    location_cov: Array
    spread_rows: Array  # the features that log τ² uses
    spread: Array  # coefficients of log τ²
    spread_cov: Array
    spread_range: tuple[float, float]  # log τ² is held here, however far x extrapolates
    log_weights: Array
    scales: Array  # cₖ²
    slab: float | None  # the spread of a last component, wide enough for any outlier seen
    link_range: tuple[float, float] = (-np.inf, np.inf)
    known_doubt: float = np.inf  # the largest doubt among the rows that were fitted
    trend: NoiseTrend | None = None
    extra_shape: float = 0.0  # added to each gamma's shape, at the same rate
    visible: Array | None = None  # coefficients of the log of the least τ² that the noise can show
    measured: float = -np.inf  # the usual log τ² among units precise enough to show it
    # The least spread that the data could tell from none. A narrower component may really be this
    # wide, so it widens the posterior by up to this, without moving it toward y.
    resolution: float = 0.0
    mode: SecondMode | None = None

    def __post_init__(self) -> None:
        # A mixture that has lost a component still runs, so trying the fit out would not show it.
        if len(self.scales) != max(len(self.log_weights) - 1, 1):  # a mixture ends in a slab
            raise ValueError("The anchor's scales and weights differ in number.")

    def surface(self, matrix: Array, noise: Array | None = None) -> Surface:
        """Without `noise`, for units of typical noise."""
        overall = self.spread[0]
        if self.trend and noise is not None:
            overall = overall + self.trend.slope * self.trend.row(noise, matrix)
        on_features = np.zeros(len(matrix))
        on_features[self.spread_rows[1:]] = self.spread[1:]
        log_spread = overall + on_features @ matrix
        if self.visible is not None:
            usual = np.maximum(overall, self.measured)
            log_spread = np.maximum(log_spread, np.minimum(usual, self.visible @ matrix))
        mode = None
        if self.mode:
            own = self.mode.coefficients[:, None]
            log_odds = (own[2:] * matrix[self.spread_rows]).sum(axis=0)
            mode = np.array(np.broadcast_arrays(own[0], own[1], log_odds))
        return Surface(
            np.clip(self.location @ matrix, *self.link_range),
            np.clip(log_spread, *self.spread_range),
            quadratic_forms(self.location_cov, matrix),
            self.log_weights[:, None],
            mode,
        )

    def as_fitted(self, units: Units) -> Array:
        """Whether each unit's spread is the one that was fitted, and not `visible`'s."""
        matrix = self.features.matrix(units.x)
        fitted = replace(self, visible=None).surface(matrix, units.noise).log_spread
        return self.surface(matrix, units.noise).log_spread == fitted

    def spreads(self, log_spread: Array) -> Array:
        """The first mode's components; shape (components, n)."""
        out = np.empty((len(self.log_weights), len(log_spread)))
        np.multiply(self.scales[:, None], np.exp(log_spread), out=out[: len(self.scales)])
        out[len(self.scales) :] = self.slab or 0.0
        return out

    def components(self, surface: Surface, widening: Array) -> Prior:
        """The second mode, if any, comes first and the slab last."""
        log_weights, location = surface.log_weights, surface.location
        spreads = self.spreads(surface.log_spread)
        if self.mode and surface.mode is not None:
            rungs, log_shares = self.mode.rungs, self.mode.log_shares
            offset, log_scale, log_odds = surface.mode
            log_odds = np.clip(log_odds, -12, 12)
            first = -np.logaddexp(0, log_odds)
            log_weights = np.vstack([first + log_odds + log_shares, first + log_weights])
            location = np.vstack(
                [location + rungs * offset, np.broadcast_to(location, spreads.shape)]
            )
            spreads = np.vstack([rungs**2 * np.exp(surface.log_spread + log_scale), spreads])
        spreads += widening
        if self.extra_shape == 0:
            return Prior(log_weights, location, spreads)
        growth = 1 + self.extra_shape * spreads
        return Prior(log_weights, location + np.log(growth), spreads / growth)

    def prior(self, units: Units) -> tuple[Prior, Doubt]:
        """The prior, and the doubt about it that the posterior should add."""
        matrix = self.features.matrix(units.x)
        surface = self.surface(matrix, units.noise)
        # Where m is extrapolated its error widens the prior, so that the unit's own data decide.
        known = np.minimum(surface.doubt, self.known_doubt)
        prior = self.components(surface, surface.doubt - known)
        about_location = known + self.resolution**2 / (self.resolution + prior.spread)
        about_spread = quadratic_forms(self.spread_cov, matrix[self.spread_rows])
        if self.mode:
            own = np.arange(len(prior.spread))[:, None] < len(self.mode.rungs)
            about_location[: len(self.mode.rungs)] += self.mode.cov[0, 0] * self.mode.rungs**2
            about_spread = np.where(
                own, np.maximum(about_spread, self.mode.cov[1, 1]), about_spread
            )
        return prior, Doubt(about_location, np.minimum(about_spread, 1))
