"""Where each response lies among those that a prior leads one to expect."""

from __future__ import annotations

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior
from cfmodel._methods.fit import Fit, cannot_answer


def log_mid_tails(family: Family, units: Units, prior: Prior) -> Array:
    """The log chances of a lower response and of a higher; a tie counts half to each."""
    weights = special.log_softmax(prior.log_weight, axis=0)
    ends = family.response_range(units) if family.discrete else (units,)
    tails = weights + np.array([family.log_tails(end, *prior[1:]) for end in ends])
    return special.logsumexp(tails, axis=(0, 2)) - np.log(len(ends))


def normal_scores(below: Array, above: Array) -> Array:
    """From log tails. The smaller is the one that keeps its digits."""
    return np.sign(above - below) * special.ndtri_exp(np.minimum(below, above))


def z_scores(fit: Fit, units: Units, *, held_out: bool = True) -> Array:
    """Of fitted rows; NaN for those with no information."""
    family, screen, units = fit.family, fit.screen, fit.prepared(units)
    routes, out = screen.routes(family, units), np.full(len(units), np.nan)
    defined = routes.exact & ~np.isnan(units.x).any(axis=1) & (units.y > family.link.lowest)
    informing = screen.exact_evidence(family, units)
    # The fit never saw the rows that are far out, so their prior is held out as it is.
    for rows, exact, seen in (
        (routes.ordinary, False, True),
        (routes.outlying, False, False),
        (defined & informing, True, True),
        (defined & ~informing, True, False),
    ):
        if not rows.any():
            continue
        own = screen.regularised(family, units.take(rows))
        own = family.checks.nearly_exact(own, screen.scale) if exact else own
        find = fit.rule.held_out_prior if seen and held_out else fit.rule.prior
        if (prior := find(family, own)) is None:
            raise cannot_answer(fit, "diagnostics")
        out[rows] = normal_scores(*log_mid_tails(family, own, prior))
    return out
