"""`fit_fold_changes`, as users call it."""

import numpy as np
import pandas as pd
import pytest

import cfmodel as cf

CONTRAST = ("group", "b", "a")


def fit(counts, samples, design="~ group", contrast=CONTRAST, **options):
    return cf.fit_fold_changes(counts, samples, design=design, contrast=contrast, **options)


@pytest.fixture(scope="module")
def study(simulate):
    counts, samples, truth = simulate(3)
    counts.loc["g0"] = 0
    counts.loc["g1"] = [0, 0, 0, 300, 340, 280]
    counts.loc["g2"] = [0, 0, 0, 0, 1, 0]
    return counts, samples, truth, fit(counts, samples)


@pytest.mark.parametrize(("each", "design"), [(2, "~ group"), (3, "~ pair + group")])
def test_few_replicates_give_honest_calls_and_intervals_at_every_depth(simulate, each, design):
    counts, samples, truth = simulate(each, genes=3000, levels=(0, 10), share=0.5)
    frame = fit(counts, samples, design).summary_frame()
    called = frame["svalue"] < 0.05
    assert called.sum() > 250
    assert (frame["mean"] * truth <= 0)[called].mean() < 0.075
    covered = frame["mean_ci_lower"].le(truth) & frame["mean_ci_upper"].ge(truth)
    assert covered.groupby(pd.qcut(counts.sum(axis=1), 3), observed=True).mean().min() > 0.92


def test_sparse_erratic_counts_do_not_pass_for_effects(simulate):
    counts, samples, _ = simulate(4, genes=2000, share=0, dispersion=6, levels=(-2, 3))
    results = fit(counts, samples, "~ pair + group", size_factors=np.ones(8))
    frame = results.summary_frame()
    assert frame["svalue"].min() > 0.05
    assert frame["mean"].std() < 0.25
    trend = results.model._table.frame["dispersion_trend"]
    assert trend.median() == pytest.approx(6, rel=0.35)


@pytest.mark.parametrize("wild", [1, 2])
def test_wild_counts_are_not_called(simulate, wild):
    counts, samples, truth = simulate(20, genes=400)
    spoilt = np.flatnonzero(truth == 0)[:30]
    counts.iloc[spoilt, -wild:] = (counts.iloc[spoilt, -wild:] + 1) * [200, 30][:wild]
    frame = fit(counts, samples).summary_frame().iloc[spoilt]
    assert (frame["lfsr"] < 0.05).sum() <= 1
    assert frame["mean"].abs().median() < 0.1


def test_counts_that_say_little_leave_fold_changes_of_a_usual_size_in_any_units(simulate):
    counts, samples, _ = simulate(3, genes=300, share=0, dispersion=10, levels=(-1, 5))
    results = fit(counts, samples)
    assert results.get_prior().se_mean.median() < 1.5
    slopes = fit(counts, samples.assign(dose=[0, 0, 0, 0.01, 0.01, 0.01]), "~ dose", "dose")
    np.testing.assert_allclose(slopes.fittedvalues, 100 * results.fittedvalues, atol=1e-3)


def test_empty_genes_and_empty_groups(study):
    frame = study[-1].summary_frame()
    assert frame.index.equals(study[0].index)
    assert frame.loc["g0"].isna().all()
    assert np.isfinite(frame.drop("g0")).all(axis=None)
    assert 5 < frame.loc["g1", "mean_ci_lower"] < frame.loc["g1", "mean"] < 20
    assert frame.loc["g1", "mean_ci_upper"] > 11  # the counts set no upper limit
    assert frame.loc["g2", "lfsr"] > 0.5


def test_order_and_spelling_change_nothing_and_the_input_is_left_alone(study):
    counts, samples, _, results = study
    before, expected = (counts.copy(), samples.copy()), results.fittedvalues
    for again, sign in [
        (fit(counts[::-1].iloc[:, [3, 0, 5, 1, 2, 4]], samples), 1),
        (fit(counts, samples, "~ 0 + group", {"groupa": 1, "groupb": -1}), -1),
        (fit(counts.astype(pd.SparseDtype(int, 0)), samples, contrast="group_b_vs_a"), 1),
    ]:
        np.testing.assert_allclose(again.fittedvalues[counts.index], sign * expected, atol=1e-4)
    np.testing.assert_array_equal(fit(counts.to_numpy(), samples).fittedvalues, expected)
    pd.testing.assert_frame_equal(counts, before[0])
    pd.testing.assert_frame_equal(samples, before[1])


def test_size_factors_go_by_name_and_may_be_a_matrix(study):
    counts, samples = study[:2]
    sizes = pd.Series([1, 1, 1, 4, 4, 4], samples.index)
    plain, quartered = (fit(counts, samples, size_factors=s) for s in (np.ones(6), sizes[::-1]))
    raw = [each.fittedvalues + each.resid for each in (plain, quartered)]
    assert (raw[0] - raw[1]).median() == pytest.approx(2, abs=0.01)
    matrix = pd.DataFrame([sizes] * len(counts), counts.index)[::-1]
    found = fit(counts, samples, size_factors=matrix).fittedvalues
    np.testing.assert_allclose(found, quartered.fittedvalues, atol=1e-6)


def test_covariates_are_matched_by_name_and_a_gap_costs_no_gene(study):
    counts, samples, truth, results = study
    hint = (truth != 0) + np.random.default_rng(0).normal(0, 0.3, len(truth))
    data = pd.DataFrame({"hint": hint}, counts.index)
    data.iloc[10:40] = np.nan
    with pytest.warns(cf.CfModelWarning, match="hint is missing in 30 genes"):
        helped = fit(counts, samples, formula="~ s(expr) + hint", data=data[::-1])
    errors = [
        ((each.fittedvalues - truth)[3:] ** 2).mean(skipna=False) for each in (helped, results)
    ]
    assert errors[0] < 0.9 * errors[1]
    ranking = cf.compare(["~ s(expr)", "~ s(expr) + hint"], helped)
    assert ranking.index[0] == ("~ s(expr) + hint", "anchored")
    assert ranking["gap"].iloc[1] > 3 * ranking["gap_se"].iloc[1] > 0


def test_the_results_do_all_that_other_fits_do(study, tmp_path):
    results = study[-1]
    assert "read counts" in results.summary().as_text()
    posterior = results.get_prediction()
    assert (posterior.lfsr(1) >= posterior.lfsr())[1:].all()
    assert posterior.prob_top(1).idxmax() == "g1"
    total = posterior.total(weights=posterior.predicted_mean.notna()).predicted_mean
    assert total.iloc[0] == pytest.approx(results.fittedvalues.sum())
    assert results.get_prior({"expr": [5.0]}).se_mean.iloc[0] == pytest.approx(0.55, abs=0.2)
    assert results.diagnostics().iloc[3:, 0].std() == pytest.approx(1, abs=0.15)
    raw = results.model.fit("mle").summary_frame()
    np.testing.assert_allclose(raw["mean"], results.fittedvalues + results.resid)
    assert raw.loc["g2", "mean_ci_upper"] > 10  # a lone read sets no upper limit
    truth, noise = study[2][3:], raw["mean_se"][3:] ** 2
    errors = [
        ((each[3:] - truth) ** 2 / noise).sum() for each in (results.fittedvalues, raw["mean"])
    ]
    assert results.risk == pytest.approx(errors[0] / errors[1], abs=0.1)
    results.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        cf.load(tmp_path / "fit").summary_frame(), results.summary_frame()
    )


def test_the_plots(study):
    figure = pytest.importorskip("matplotlib.figure").Figure
    results = study[-1]
    for name in ("shrinkage", "ma", "prior", "qq", "intervals", "funnel"):
        assert getattr(results, f"plot_{name}")(ax=figure().subplots()).has_data()
    labels = {"g1": "ON", "g0": "SILENT"}
    ax = results.plot_volcano(
        genes=["ON", "g0"], labels=labels, threshold=1, ax=figure().subplots()
    )
    svalue = results.get_prediction().svalue(1)
    assert [text.get_text() for text in ax.texts] == ["ON", "No estimate for SILENT"]
    np.testing.assert_allclose(
        ax.texts[0].xy, (results.fittedvalues["g1"], -np.log10(svalue["g1"]))
    )
    assert len(ax.collections[1].get_offsets()) == (svalue < 0.005).sum()
    with pytest.raises(cf.OptionError, match="No row is named 'typo'"):
        results.plot_volcano(genes="typo")

    mean, trend = results.plot_dispersions(ax=figure().subplots()).lines[0].get_data()
    assert np.median(trend[mean > 50]) == pytest.approx(0.05, rel=0.3)
    with pytest.raises(cf.OptionError, match="from read counts"):
        cf.fit("y ~ 1 | 1", {"y": [0.0, 3, -2, 5]}).plot_dispersions()


def test_the_sides_of_the_changes_can_be_learnt_or_given(study):
    counts, samples = study[:2]
    learnt = fit(counts, samples, sides="learn")
    assert abs(learnt.params["side:Intercept"]) < 3 * learnt.bse["side:Intercept"]
    with pytest.warns(cf.CfModelWarning, match="far above the null"):
        below = fit(counts, samples, sides="below")
    assert below.summary_frame()["mean_ci_upper"].max() <= 0


def test_sides_a_column_of_nulls_and_an_offset_work_from_counts(simulate):
    counts, samples, truth = simulate(4, genes=400, levels=(6, 10), share=0.4)
    counts, truth = counts[truth <= 0], truth[truth <= 0]
    options = {"formula": "~ 1", "size_factors": np.ones(8)}
    plain, below = (fit(counts, samples, sides=sides, **options) for sides in ("equal", "below"))
    assert below.summary_frame()["mean_ci_upper"].max() <= 0
    errors = [np.square(each.fittedvalues - truth).mean() for each in (below, plain)]
    assert errors[0] < errors[1]

    # A known change in each gene, such as a copy number's, moves the results and nothing else.
    known = pd.DataFrame({"known": np.arange(len(counts)) % 3 - 1.0}, counts.index)
    sizes = 2 ** -np.outer(known, np.repeat([-0.5, 0.5], 4))
    options = {"formula": "~ 1", "size_factors": sizes, "data": known[::-1]}
    moved = fit(counts, samples, null="known", **options)
    np.testing.assert_allclose(moved.fittedvalues - known["known"], plain.fittedvalues, atol=0.05)
    lfsr = moved.get_prediction(known[:50]).lfsr()
    np.testing.assert_allclose(lfsr, plain.get_prediction().lfsr()[:50], atol=0.05)
    offset = fit(counts, samples, null=None, **{**options, "formula": "~ offset(known)"})
    centred = fit(counts, samples, null=None, formula="~ 1", size_factors=np.ones(8))
    np.testing.assert_allclose(
        offset.fittedvalues - known["known"], centred.fittedvalues, atol=0.05
    )
