"""Too few rows, and covariates that are redundant, coarse or numerous."""

import numpy as np
import pytest
from robustness.cases import (
    FAMILIES,
    PAIRS,
    REGRESSING,
    SHRINKING,
    coverage,
    distance,
    error,
    fit,
    fit_noting,
    over,
    relative_error,
    sane_frame,
    simulate,
)

import cfmodel as cf


@over(SHRINKING)
@pytest.mark.parametrize(("rows", "formula"), [(10, "s(x) + z"), (25, "s(x, k=40) + s(z)")])
def test_fewer_rows_than_basis_functions(family, method, rows, formula):
    shrunk = raw = 0
    for seed in range(6):
        table = simulate(family, rows, seed)
        results, notes = fit_noting(table, family, method, f"y ~ {formula} | noise")
        shrunk += error(family, sane_frame(results)["mean"], table)
        raw += error(family, table["raw"], table)
        assert rows > 10 or method in ("linear", "deconv") or "straight line" in notes
    assert shrunk / raw < {"paper": 1.5, "deconv": 1}.get(method, 0.9)


@over(PAIRS)
def test_three_rows_are_fitted_or_clearly_refused(family, method):
    table = simulate(family, 3)
    if method in ("paper", "linear", "ebcf"):
        with pytest.raises(cf.DataError, match="default method"):
            fit(table, family, method)
        return
    frame = sane_frame(fit_noting(table, family, method)[0])
    classical = fit(table, family, "mle").summary_frame()
    assert frame["mean"].between(classical["mean_ci_lower"], classical["mean_ci_upper"]).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("rows", [0, 1, 2])
def test_fewer_rows_are_refused(family, rows):
    with pytest.raises(cf.DataError, match=r"no rows|at least 3"):
        fit(simulate(family, rows), family, "anchored")


@over(REGRESSING)
def test_redundant_covariates_are_left_out_and_named(family, method):
    table = simulate(family).assign(flat=0.1, twin=lambda t: t["z"], blend=lambda t: t.z * 2 + 7)
    formula = "y ~ s(x) + z + flat + twin + blend + s(flat) | noise"
    results, notes = fit_noting(table, family, method, formula)
    assert all(name in notes for name in ("flat", "twin", "blend"))
    assert distance(sane_frame(results), fit(table, family, method).summary_frame()) < 1e-6


@over(REGRESSING)
def test_nearly_collinear_covariates(family, method):
    table = simulate(family)
    table["near"] = table["z"] + 1e-4 * np.random.default_rng(1).normal(size=len(table))
    frame = sane_frame(fit_noting(table, family, method, "y ~ s(x) + z + near | noise")[0])
    assert relative_error(family, frame["mean"], table) < 0.5


@over([pair for pair in REGRESSING if pair[1] != "linear"])
def test_a_smooth_of_three_values_can_bend(family, method):
    dose = np.arange(900) % 3
    table = simulate(family, 900, shift=1.0 * (dose == 1)).assign(dose=dose)
    bent, _ = fit_noting(table, family, method, "y ~ x + z + s(dose) | noise")
    straight, _ = fit_noting(table, family, method, "y ~ x + z + dose | noise")
    errors = [error(family, sane_frame(results)["mean"], table) for results in (bent, straight)]
    assert errors[0] < 0.9 * errors[1]
    between = sane_frame(bent, table[:3].assign(dose=[0.5, 1.5, 2.5]))
    assert (between["mean"] < 10).all()


@over(SHRINKING)
def test_a_factor_with_hundreds_of_levels_and_singletons(family, method):
    rng = np.random.default_rng(1)
    area = np.r_[np.arange(200), rng.integers(0, 150, 600)]
    table = simulate(family, 800, shift=rng.normal(0, 0.5, 200)[area]).assign(area=area)
    frame = sane_frame(fit_noting(table, family, method, "y ~ x + z + C(area) | noise")[0])
    limit = {"anchored": 0.6, "ebcf": 0.6, "paper": 1.1}.get(method, 0.9)
    assert relative_error(family, frame["mean"], table) < limit
    assert coverage(frame, table) > (0.88 if method == "anchored" else 0.75)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_level_for_every_row_is_pooled_or_refused(family):
    table, formula = simulate(family, 150).assign(name=np.arange(150)), "y ~ x + C(name) | noise"
    frame = sane_frame(fit_noting(table, family, "anchored", formula)[0])
    assert relative_error(family, frame["mean"], table) < 0.6
    for method in ("linear", "paper"):
        with pytest.raises(cf.DataError, match="cannot fit 150 coefficients to 150 rows"):
            fit(table, family, method, formula)


@over([pair for pair in REGRESSING if pair[1] != "paper"])
def test_a_fit_that_does_not_converge_warns(family, method, monkeypatch):
    monkeypatch.setattr("cfmodel._tuning.prior.MOST_STEPS", 1)
    with pytest.warns(cf.CfModelWarning) as caught:
        results = fit(simulate(family), family, method)
    assert not results.converged
    assert cf.ConvergenceWarning in [warning.category for warning in caught]
    assert {warning.filename for warning in caught} == {fit.__code__.co_filename}
