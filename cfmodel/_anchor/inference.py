"""Coefficients and tests of a fitted anchor."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from cfmodel._anchor.features import CurveBlock, LinearBlock
from cfmodel._anchor.fitting import AnchorFit
from cfmodel._base.report import Effect, quadratic_p_value
from cfmodel._base.units import Array
from cfmodel._numerics.special import invert_symmetric
from cfmodel._tables.training import Training

SPREAD_PREFIX, MODE_PREFIX = "log_tau2:", "mode2:"


def describe(training: Training, fit: AnchorFit) -> dict[str, Any]:
    """The fields of a `Report` that come from the anchor."""
    anchor, features = fit.anchor, fit.anchor.features
    rows, to_data = anchor.spread_rows, features.to_data_scale()
    parts = [("spread", SPREAD_PREFIX, rows, anchor.spread, anchor.spread_cov, fit.shape_penalty)]
    if fit.settings.center is None:
        everything = np.arange(len(features))
        location = anchor.location, anchor.location_cov, fit.location_penalty
        parts.insert(0, ("location", "", everything, *location))
    if mode := anchor.mode:
        odds = mode.coefficients[2:], mode.cov[2:, 2:], fit.shape_penalty[anchor.mode_part][2:]
        parts.append(("second mode", f"{MODE_PREFIX}log_odds:", rows, *odds))
    labels, params, covs = [], [], []
    effects: list[Effect] = []
    for part, prefix, rows, coefficients, cov, penalty in parts:
        transform = to_data[np.ix_(rows, rows)]
        labels += [prefix + features.labels[row] for row in rows]
        params.append(transform @ coefficients)
        covs.append(transform @ cov @ transform.T)
        effects += _effects(training, fit, part, rows, coefficients, cov, penalty)
    if mode:
        labels += [f"{MODE_PREFIX}offset", f"{MODE_PREFIX}log_scale"]
        params.append(mode.coefficients[:2])
        covs.append(mode.cov[:2, :2])
    if anchor.trend and abs(anchor.trend.slope) > 1e-3:
        place, name = len(anchor.spread), f"log({training.family.noise_name})"
        variance = fit.shape_cov[place, place]
        labels.append(SPREAD_PREFIX + name)
        params.append(np.array([anchor.trend.slope / anchor.trend.sd]))
        covs.append(np.array([[variance / anchor.trend.sd**2]]))
        edf = float(1 - fit.shape_penalty[place] * variance)
        p_value = float(special.chdtrc(1, anchor.trend.slope**2 / (variance * edf)))
        effects.append(Effect(name, "spread", edf, p_value))
    plain = [b for b in features.blocks if isinstance(b, LinearBlock) and not b.penalised]
    headline = ["Intercept", *(label for block in plain for label in block.labels)]
    headline += [f"{MODE_PREFIX}log_odds:{name}" for name in headline] + [f"{MODE_PREFIX}offset"]
    if not fit.settings.mixture:  # otherwise it is the spread at x = 0, of one component among many
        headline.append(f"{SPREAD_PREFIX}Intercept")
    return {
        "labels": tuple(labels),
        "params": np.concatenate(params),
        "cov": block_diag(*covs),
        "headline": tuple(name for name in headline if name in labels),
        "effects": tuple(effects),
        "converged": fit.converged,
    }


def _effects(
    training: Training,
    fit: AnchorFit,
    part: str,
    rows: Array,
    coefficients: Array,
    cov: Array,
    penalty: Array,
) -> Iterator[Effect]:
    features = fit.anchor.features
    for number, term in enumerate(training.terms):
        own = np.flatnonzero(np.isin(rows, features.rows_of(number)))
        if len(own) == 0:
            continue
        # The score for "no effect", with the other terms integrated out, and its variance.
        precision = invert_symmetric(cov[np.ix_(own, own)])
        score, information = precision @ coefficients[own], precision - np.diag(penalty[own])
        weights = np.zeros(information.shape)
        for block, span in zip(features.blocks, features.slices, strict=True):
            inside = np.flatnonzero((rows[own] >= span.start) & (rows[own] < span.stop))
            square = np.ix_(inside, inside)
            if len(inside) and isinstance(block, CurveBlock):  # a variance-component test
                weights[square] = (
                    2 * np.eye(len(inside)) / max(np.trace(information[square]), 1e-300)
                )
            elif len(inside):
                weights[square] = np.linalg.pinv(information[square], 1e-10, hermitian=True)
        edf = float(np.maximum(1 - penalty[own] * np.diag(cov)[own], 0).sum())
        yield Effect(term.name, part, edf, quadratic_p_value(score, information, weights))
