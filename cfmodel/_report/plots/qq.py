"""Quantile residuals (Dunn and Smyth 1996) under the fitted prior, and their Q-Q plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Prior
from cfmodel._report.plots import canvas
from cfmodel._report.plots.rows import shown_rows
from cfmodel._tables.training import CHUNK_ROWS
from cfmodel.errors import OptionError

if TYPE_CHECKING:
    from cfmodel._results.results import CfResults

Tails = tuple[Array, Array]  # below and above y, for each component and unit
_LEAST_SPREAD = 1e-10  # a prior this narrow is a point, and the beta function is still accurate


def qq(results: CfResults, ax: Any) -> Any:
    fit = results._fit
    log_tails = _LOG_TAILS.get(fit.family_name)
    if fit.method in ("paper", "mle") or log_tails is None:
        raise OptionError(
            f"method={fit.method!r} has no prior for family={fit.family_name!r} to measure "
            "residuals against. Fit method='linear' or the default method for a Q-Q plot."
        )
    shown, rng, parts = shown_rows(results, exact=False), np.random.default_rng(fit.seed), []
    for units in fit.screen.regularised(fit.family, shown.units).blocks(CHUNK_ROWS):
        prior = fit.rule.prior(fit.family, units)
        assert prior is not None
        weights = special.log_softmax(prior.log_weight, axis=0)
        below, above = (special.logsumexp(weights + t, 0) for t in log_tails(units, prior, rng))
        # The smaller tail is the one that keeps its digits.
        parts.append(np.sign(above - below) * special.ndtri_exp(np.minimum(below, above)))
    residuals = np.sort(np.concatenate(parts))
    count = len(residuals)
    ranks = np.arange(1, count + 1)
    expected = special.ndtri((ranks - 0.5) / count)
    knots = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 100)))
    band = special.ndtri(special.betaincinv(knots + 1, count - knots, [[0.025], [0.975]]))

    ax = canvas.open_axes(ax)
    ax.fill_between(expected[knots], *band, color=canvas.PALE, alpha=0.6, linewidth=0)
    ax.plot(expected[[0, -1]], expected[[0, -1]], **canvas.GUIDE)
    style = canvas.dots(count) | {"s": 12, "alpha": 0.9}
    ax.scatter(expected, residuals, color=canvas.BLUE, label=fit.method, **style)
    return canvas.finish(ax, "Normal quantile", "Standardised residual", shown.notes)


def _normal(units: Units, prior: Prior, rng: np.random.Generator) -> Tails:
    z = (units.y - prior.location) / np.sqrt(prior.spread + units.noise)
    return special.log_ndtr(z), special.log_ndtr(-z)


def _negative_binomial(units: Units, prior: Prior, rng: np.random.Generator) -> Tails:
    spread, y = np.maximum(prior.spread, _LEAST_SPREAD), units.y
    odds = units.noise * np.exp(prior.location) * spread
    more, at_most = _beta_tails(y + 1, 1 / spread, odds)
    at_least, fewer = _beta_tails(np.maximum(y, 1), 1 / spread, odds)
    at_least, fewer = np.where(y > 0, at_least, 1), np.where(y > 0, fewer, 0)
    u = rng.random(len(y))
    return _log(u * at_most + (1 - u) * fewer), _log(u * more + (1 - u) * at_least)


def _scaled_f(units: Units, prior: Prior, rng: np.random.Generator) -> Tails:
    spread, half = np.maximum(prior.spread, _LEAST_SPREAD), units.noise / 2
    below, above = _beta_tails(half, 1 / spread, half * units.y * np.exp(-prior.location) * spread)
    return _log(below), _log(above)


def _beta_tails(a: Array, b: Array, odds: Array) -> Tails:
    from scipy.stats import beta

    at = odds / (1 + odds)
    return beta.cdf(at, a, b), beta.sf(at, a, b)


def _log(probability: Array) -> Array:
    return np.log(np.maximum(probability, 1e-300))


_LOG_TAILS = {"gaussian": _normal, "poisson": _negative_binomial, "gamma": _scaled_f}
