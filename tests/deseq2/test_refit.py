"""The refit of runaway genes, against statsmodels' negative binomial regression."""

import numpy as np
import pytest
import statsmodels.api as sm

from cfmodel._counts.experiment import Experiment
from cfmodel._deseq2.estimates import refit
from cfmodel._deseq2.table import EMPTY_GROUP_COUNT


@pytest.mark.parametrize("dispersion", [0.05, 2, 12])
def test_the_z_score_is_the_root_of_the_likelihood_ratio(dispersion):
    rng = np.random.default_rng(0)
    group, batch = np.repeat([0, 1, 2], 4), np.tile([0, 1], 6)
    design = np.column_stack([np.ones(12), batch, group == 1, group == 2])
    factors, weights = rng.uniform(0.5, 2, 12), rng.uniform(0.5, 1, 12)
    counts = rng.poisson(300, (3, 12)) * (group > 1)
    model = Experiment(counts, factors, design, np.r_[0, 0, -1, 1.0], np.tile(weights, (3, 1)))
    dispersions = np.full(3, dispersion)
    estimate, se = refit(model, dispersions, np.full(3, 25.0), np.full(3, 1e-3))

    family = sm.families.NegativeBinomial(alpha=dispersion)
    for gene, y in enumerate(counts + EMPTY_GROUP_COUNT * factors / factors.mean()):
        full, reduced = (
            sm.GLM(y, x, family, exposure=factors, var_weights=weights).fit(maxiter=1000, tol=1e-12)
            for x in (design, np.column_stack([design[:, :2], group > 0]))
        )
        assert estimate[gene] == pytest.approx(full.params @ model.contrast / np.log(2), rel=1e-3)
        ratio = reduced.deviance - full.deviance
        assert (estimate[gene] / se[gene]) ** 2 == pytest.approx(ratio, rel=1e-3)

    stated, stated_se = estimate + 0.5, np.full(3, 0.8)
    np.testing.assert_array_equal(refit(model, dispersions, stated, stated_se), (stated, stated_se))
