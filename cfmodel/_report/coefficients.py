"""The coefficients, with their Wald tests and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._methods.fit import Fit


def coefficient_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    report = fit.report
    coef, se = report.params, np.sqrt(np.diag(report.cov))
    z, margin = coef / np.where(se > 0, se, np.nan), -special.ndtri(alpha / 2) * se
    # That a log variance is zero is no hypothesis of interest, and the paper has no tests.
    tested = [name != "log_tau2:Intercept" and fit.method != "paper" for name in report.labels]
    p = np.where(tested, 2 * special.ndtr(-np.abs(z)), np.nan)
    columns = {
        "coef": coef,
        "se": se,
        "z": z,
        "p": p,
        "lower": coef - margin,
        "upper": coef + margin,
    }
    return pd.DataFrame(columns, index=list(report.labels), dtype=float, copy=True)
