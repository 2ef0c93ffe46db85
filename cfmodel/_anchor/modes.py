"""Give the anchor a second mode, where that predicts held-out units better."""

from __future__ import annotations

import numpy as np
from scipy import special

from cfmodel._anchor.features import Features
from cfmodel._anchor.fitting import AnchorFit, Fitter, Settings
from cfmodel._anchor.held_out import held_out_priors
from cfmodel._anchor.mode_starts import compact_start, marginal_loglik, tail_start
from cfmodel._anchor.start import starting_anchor
from cfmodel._base.units import Array
from cfmodel._tables.training import Training

_LEAST_ROWS = 60
_LEAST_GAIN = 2.0  # in held-out log likelihood
_RARE = 0.12


def fit_with_modes(training: Training, features: Features, settings: Settings) -> AnchorFit:
    chosen = single = Fitter(training, starting_anchor(training, features, settings), settings)
    single.converge()
    finders = [compact_start] if training.family.positive else [compact_start, tail_start]
    # With a fixed centre the prior must stay symmetric, or signs would change.
    eligible = settings.center is None and len(training.pilot) >= _LEAST_ROWS
    starts = [
        start for find in finders if eligible and (start := find(training, single.anchor, settings))
    ]
    if starts:
        plain, best = _held_out_loglik(training, single), _LEAST_GAIN
        for start in starts:
            fitter = Fitter(training, start, settings, single.matrices)
            fitter.converge()
            gains = _held_out_loglik(training, fitter) - plain
            needed = _errors_needed(fitter) * gains.std() * np.sqrt(len(gains))
            if fitter.converged and gains.sum() > max(best, needed):
                chosen, best = fitter, gains.sum()
    chosen.polish()
    return chosen.result()


def _errors_needed(fitter: Fitter) -> float:
    """A common mode can pass off a trend as a change in its odds, so it needs more evidence."""
    surfaces = [fitter.anchor.surface(matrix) for matrix in fitter.matrices]
    log_odds = np.concatenate([s.mode[2] for s in surfaces if s.mode is not None])
    if special.expit(log_odds).mean() < _RARE:
        return 1.3
    return 3.0 if fitter.anchor.mode and fitter.anchor.mode.is_compact else 2.0


def _held_out_loglik(training: Training, fitter: Fitter) -> Array:
    parts = held_out_priors(training, fitter.result())
    return np.concatenate([marginal_loglik(training.family, *part) for part in parts])
