"""How noisy the samples outside the contrast are, beside those that decide it.

Every replicate informs a gene's dispersion φ, so a third group of noisy biopsies would widen the
comparison of two quiet ones. Each sample outside the contrast therefore has the dispersion κ φ,
where κ is the sample's own and is shared by all genes.
"""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array
from cfmodel._counts.experiment import Experiment
from cfmodel._counts.negative_binomial import NegativeBinomial, arrange, residual_shares, separate
from cfmodel._tuning import counts as tuning

_MOST_GENES, _MOST_COUNTS = 1000, 300_000
_STEPS = 15
_WIDEST = 5.0  # of log κ, so that it is finite where a group shows no dispersion at all


def log_dispersion_ratios(experiment: Experiment, rows: Array) -> Array | float:
    """log κ, as (samples, 1), by Fisher scoring. The genes in `rows` rise in expression."""
    design = experiment.design
    outside = _outside_contrast(design, experiment.contrast)
    if not outside.any() or residual_shares(design)[~outside].sum() < 0.5:
        return 0.0
    upper = rows[len(rows) // 2 :]  # low counts hardly show a dispersion
    most = min(_MOST_GENES, max(_MOST_COUNTS // len(design), 50))
    genes = experiment.genes(upper[:: 1 + len(upper) // most])
    log_ratios, mode = np.zeros((len(design), 1)), None
    log_dispersion = np.full(genes.counts.shape[1], tuning.MODE_PRIOR[0])
    blocks = arrange(design, design)
    for _ in range(_STEPS):
        model = NegativeBinomial(blocks, genes, log_dispersion + log_ratios, ridge=0.01)
        means = model.means(mode := model.maximise(mode))
        inflation = 1 + means * np.exp(log_dispersion + log_ratios)
        biological = model.weights * (1 - 1 / inflation)  # the derivative of the log variance
        expected = residual_shares(design, log_ratios)[:, None]
        score = biological * (np.square(genes.counts - means) / (means * inflation) - expected)
        information = biological**2 * expected
        by_gene = _step(score.sum(axis=0), information.sum(axis=0))
        score -= information * np.expm1(by_gene)
        deciding = _step(score[~outside].sum(), information[~outside].sum())
        own = log_ratios[outside, 0]
        prior_score = tuning.RATIO_PRIOR_DF * (np.median(own) - own)
        own += _step(
            score[outside].sum(axis=1) + prior_score,
            information[outside].sum(axis=1) + tuning.RATIO_PRIOR_DF,
        )
        log_ratios[outside, 0] = np.clip(own - deciding, -_WIDEST, _WIDEST)
        log_dispersion = log_dispersion + by_gene + deciding
    # As James and Stein do, so that ratios which are mostly noise leave the samples' weights alone.
    # At κ = 1, a gene's information on a sample's log variance is half its residual share squared.
    precision = np.square(biological).sum(axis=1) * np.square(residual_shares(design)) / 2
    chi_square = precision @ np.square(log_ratios[:, 0])
    return log_ratios * max(1 - (outside.sum() + 2) / (chi_square + 1e-12), 0)


def _step(score: Array, information: Array) -> Array:
    """In the log of a variance. It is damped, as if there were one more degree of freedom."""
    return np.log1p(np.clip(score / (information + 1), -0.8, 10))


def _outside_contrast(design: Array, contrast: Array) -> Array:
    """The samples of groups or batches that have little part in the contrast."""
    # Numeric covariates would give each sample some part by chance.
    factors = np.isin(design, (-1, 0, 1)).all(axis=0) | (contrast != 0)
    tested, groups = separate(design[:, factors], contrast[factors])
    influence = np.square(tested) / np.square(tested).mean()
    in_its_group = groups @ np.linalg.lstsq(groups, influence - 1, rcond=None)[0] + 1
    return in_its_group < tuning.OUTSIDE_INFLUENCE
