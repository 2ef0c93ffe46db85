"""Designs, contrasts, kinds of table and bad input."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cfmodel as cf
from cfmodel._counts.inputs import check_counts, read_counts

DEPTHS = np.array([0.7, 1.9, 1.1, 0.9, 1.4, 0.6])


@pytest.fixture(scope="module")
def study(simulate):
    counts, samples, _ = simulate(3, genes=300, levels=(0, 11))
    thinned = np.random.default_rng(0).binomial(counts, DEPTHS / 2)
    return pd.DataFrame(thinned, counts.index, counts.columns), samples


@pytest.mark.r("DESeq2", rpy2=True)
@pytest.mark.filterwarnings("ignore:DESeq2:cfmodel.CfModelWarning")
@pytest.mark.parametrize(
    ("design", "contrasts"),
    [
        (
            "~ batch + age + geno * dose",
            [
                ("dose", "lo", "hi"),
                "genowt.doselo",
                "age",
                [["dose_lo_vs_hi", "genowt.doselo"], ["batch_r_vs_p"]],
                [0, 0.5, -0.5, 0, 0, 0, 1],
            ],
        ),
        ("~ 0 + batch + geno + geno:dose", [("batch", "q", "r"), {"genoko.doselo": 2}]),
    ],
)
def test_every_kind_of_contrast_has_the_sign_and_scale_of_deseq2(design, contrasts):
    rng = np.random.default_rng(0)
    levels = [list("pqr"), ["ko", "wt"], ["hi", "lo"]]
    samples = pd.MultiIndex.from_product(levels, names=["batch", "geno", "dose"]).to_frame(False)
    samples = samples.assign(age=rng.normal(0, 2, 12)).rename(index="s{}".format)
    mean = 2 ** (rng.uniform(6, 11, (100, 1)) + rng.normal(0, 0.15, (100, 12)))
    mean *= 2 ** (rng.normal(0, 0.4, (100, 8)) @ pd.get_dummies(samples).to_numpy(float).T)
    counts = pd.DataFrame(rng.poisson(mean), columns=samples.index)
    for contrast in contrasts:
        theirs = cf.rbridge.deseq2(counts, samples, design=design, contrast=contrast)
        ours = cf.fit_fold_changes(counts, samples, design=design, contrast=contrast, formula="~ 1")
        gaps = (ours.fittedvalues + ours.resid - theirs["y"]).abs() / theirs["lfcSE"]
        assert gaps.quantile(0.9) < 0.1, contrast


def test_estimated_counts_pass(study):
    counts, rng = study[0], np.random.default_rng(0)
    shared = counts * rng.uniform(0.7, 1, counts.shape)
    for each in (shared, shared.round(2), shared.round(3), counts / 2 + counts % 3):
        check_counts(read_counts(each, study[1]))
    fits = [
        cf.fit_fold_changes(each, study[1], design="~ group", contrast="group_b_vs_a").fittedvalues
        for each in (counts, counts * rng.uniform(0.99, 1.01, counts.shape))
    ]
    np.testing.assert_allclose(*fits, atol=0.1)


def test_lone_reads_in_a_deep_sample_do_not_look_normalised():
    rng, depths = np.random.default_rng(0), np.array([30, 1, 1, 1, 1, 1])
    counts = rng.poisson(rng.lognormal(-4.5, 1.5, (3000, 1)) * depths) * rng.uniform(
        0.9, 1, (3000, 6)
    )
    check_counts(read_counts(counts, pd.DataFrame({"depth": depths})))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: 1e6 * c / c.sum(), "CPM or TPM"),
        (lambda c: (c / DEPTHS).round(2), "were normalised"),
        (lambda c: c / DEPTHS / np.linspace(20, 90, 300)[:, None], "normalised|logged"),
        (lambda c: np.log2(c + 1), "logged"),
        (lambda c: np.log2(c + 1).round(), "logged"),
        (lambda c: c - 1, "never negative"),
        (lambda c: c.mask(c == 3), "Drop that gene"),
        (lambda c: c.T, r"counts\.T"),
        (lambda c: c.to_numpy().T, r"counts\.T"),
        (lambda c: c.rename(columns={"s1": "x"}), "Only counts has 'x'"),
        (lambda c: c.assign(s2=0), "'s2' has no reads"),
        (lambda c: c.astype({"s2": str}), "pd.to_numeric"),
        (lambda c: c.nlargest(2, "s0"), "at least 3 genes"),
        (lambda c: c.to_dict(), "pandas DataFrame"),
    ],
)
def test_bad_counts_are_refused(study, spoil, message):
    with pytest.raises(cf.DataError, match=message):
        cf.fit_fold_changes(spoil(study[0]), study[1], design="~ group", contrast="group_b_vs_a")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"design": "~ twin + group"}, cf.DataError, "'group_b_vs_a' is a combination of 'twin"),
        ({"design": "~ pair * group"}, cf.DataError, "no replicates"),
        ({"design": "~ gap + group"}, cf.DataError, "'gap' of the samples has missing"),
        ({"design": "~ lab + group"}, cf.DataError, "the same lab"),
        ({"design": "~ grop"}, cf.FormulaError, "'grop', which the samples lack"),
        ({"design": "~ group + (1 | pair)"}, cf.FormulaError, "pair as a factor.*add up each pair"),
        ({"design": "~ group + s(pair, bs='re')"}, cf.FormulaError, "pair as a factor"),
        ({"design": "~ group + offset(gap)"}, cf.FormulaError, "as size_factors"),
        ({"design": "~ log(gap) + group"}, cf.DataError, "'gap' of the samples has missing"),
        ({"controls": ["g1", "typo"]}, cf.DataError, "'typo', which the counts lack"),
        ({"controls": [True, False]}, cf.DataError, "marks 2 genes, of 300"),
        ({"controls": []}, cf.DataError, "no reads in any sample"),
        ({"controls": "g1", "size_factors": DEPTHS}, cf.OptionError, "them or size_factors"),
        ({"design": "y ~ group"}, cf.FormulaError, "one-sided"),
        ({"design": "~ log(pair) + group"}, cf.FormulaError, "cannot be evaluated"),
        ({"contrast": ("group", "c", "a")}, cf.OptionError, "The levels are 'a', 'b'"),
        ({"contrast": ("pair", "p0", "p1")}, cf.OptionError, "not a term of the design"),
        ({"contrast": "groupb"}, cf.OptionError, "'Intercept', 'group_b_vs_a'"),
        ({"contrast": [0, 1, 0]}, cf.OptionError, "3 weights for 2"),
        ({"size_factors": np.log(DEPTHS)}, cf.DataError, "positive"),
        ({"size_factors": DEPTHS[1:]}, cf.DataError, "each of the 6 samples"),
        ({"formula": "~ s(gc)"}, cf.FormulaError, "gc"),
    ],
)
def test_bad_arguments_are_refused(study, arguments, error, message):
    counts, samples = study
    samples = samples.assign(twin=samples["group"], gap=[1, 2, np.nan, 4, 5, 6], lab="one")
    with pytest.raises(error, match=message):
        cf.fit_fold_changes(
            counts, samples, **{"design": "~ group", "contrast": ("group", "b", "a"), **arguments}
        )


def test_numbered_pairs_are_pointed_out_and_can_be_made_a_factor(study):
    counts, samples = study[0][:100], study[1].assign(number=[1, 2, 3] * 2, on=[0, 0, 0, 1, 1, 1])

    def fitted(design, contrast=("group", "b", "a")):
        return cf.fit_fold_changes(counts, samples, design=design, contrast=contrast).fittedvalues

    with pytest.warns(cf.CfModelWarning, match=r"factor\(number\)"):
        fitted("~ number + group")
    expected = fitted("~ pair + group")
    np.testing.assert_allclose(fitted("~ factor(number) + factor(on)", ("on", 1, 0)), expected)
    np.testing.assert_allclose(fitted("~ pair + relevel(group, 'b')"), expected, atol=1e-6)


def fit(counts, samples, design="~ group", contrast=("group", "b", "a"), **options):
    return cf.fit_fold_changes(
        counts, samples, design=design, contrast=contrast, formula="~ 1", **options
    )


@pytest.mark.parametrize(
    ("column", "design", "code"),
    [
        (["x", "X", "y", "x", "y", "y"], "~ other + group", "similar_levels"),
        (["x", "x ", "y", "x", "y", "y"], "~ factor(other) + group", "similar_levels"),
        (pd.Categorical(["34", "51", "90+"] * 2), "~ other + group", "numbers_as_text"),
        (["34", "51", "60", "34", "51", "62"], "~ other + group", "numbers_as_text"),
        ([3, 1, 4, 1, 5, 9], "~ other^2 + group", "design_algebra"),
    ],
)
def test_slips_in_the_design_are_pointed_out(study, column, design, code):
    with pytest.warns(cf.CfModelWarning) as seen:
        fit(study[0][:40], study[1].assign(other=column), design)
    assert [each.message.code for each in seen] == [code]


def test_labels_of_any_kind_are_the_same_factor_without_a_warning(study):
    counts, samples = study[0][:40], study[1]
    expected = fit(counts, samples, "~ pair + group").fittedvalues
    for column, term in [
        (["101", "102", "103"], "other"),
        (["0", "10", "none given"], "as.factor(other)"),
        (pd.date_range("2020-01-01", periods=3).tolist(), "other"),
    ]:
        found = fit(
            counts, samples.assign(other=column * 2), f"~ {term} + I(group == 'b')", [0, 0, 0, 1]
        )
        np.testing.assert_allclose(found.fittedvalues, expected, atol=1e-6)


def test_columns_that_a_nested_design_leaves_empty_or_repeats_are_dropped(simulate):
    counts, samples, _ = simulate(5, genes=60, levels=(5, 10))
    samples = samples.assign(arm=list("xxxyy") * 2, within=list("uvwuv") * 2)
    samples["extra"] = 1 * ((samples["arm"] == "y") & (samples["group"] == "b"))
    expected = fit(counts, samples, "~ pair + group + extra", "extra").fittedvalues
    contrast = {"army.groupb": 1, "armx.groupb": -1}
    for design in ("~ arm + arm:within + arm:group", "~ arm + pair + arm:group"):
        found = fit(counts, samples, design, contrast).fittedvalues
        np.testing.assert_allclose(found, expected, atol=1e-3)
    with pytest.raises(cf.DataError, match=r"'army.withinw' is zero in every sample"):
        fit(counts, samples, "~ arm + arm:within + arm:group", "army.withinw")
    with pytest.raises(cf.DataError, match="cannot be estimated"):
        fit(counts, samples, "~ arm + pair + group", ("arm", "y", "x"))


@pytest.fixture(scope="module")
def cells(simulate):
    counts, samples, _ = simulate(20, genes=200, levels=(-4, 3))
    return counts, samples, fit(counts, samples).summary_frame()


def test_sparse_counts_give_the_same_fit_and_are_never_dense_as_a_whole(cells, monkeypatch):
    counts, samples, expected = cells
    monkeypatch.setattr("cfmodel._counts.experiment._DENSE_NUMBERS", 1000)
    monkeypatch.setattr("cfmodel._counts.experiment._CHUNK_NUMBERS", 1000)
    monkeypatch.setattr("cfmodel._counts.inputs._CHECKED_COUNTS", 1000)
    sizes, toarray = [], sparse.csr_array.toarray

    def watched(self):
        sizes.append(np.prod(self.shape))
        return toarray(self)

    monkeypatch.setattr(sparse.csr_array, "toarray", watched)
    matrix = sparse.csr_matrix(counts.to_numpy(dtype=np.uint8))
    np.testing.assert_allclose(fit(matrix, samples).summary_frame(), expected, atol=1e-5)
    assert 0 < max(sizes) < counts.size / 4


def test_entries_of_a_sparse_matrix_that_are_repeated_or_zero_are_read_and_left_alone(cells):
    counts, samples, expected = cells
    rows, columns = (np.tile(each.ravel(), 2) for each in np.indices(counts.shape))
    halves = np.r_[(counts // 2).to_numpy().ravel(), (counts - counts // 2).to_numpy().ravel()]
    matrix = sparse.coo_array((halves, (rows, columns)))
    np.testing.assert_allclose(fit(matrix, samples).summary_frame(), expected, atol=1e-5)
    assert matrix.nnz == 2 * counts.size


def test_polars_tables_are_matched_by_their_columns_of_names(cells):
    polars, (counts, samples, expected) = pytest.importorskip("polars"), cells
    table, described = (
        polars.DataFrame(each.reset_index(names="id").to_dict("list"))
        for each in (counts, samples[::-1])
    )
    for pair in ((table, described), (table.lazy(), samples)):
        pd.testing.assert_frame_equal(fit(*pair).summary_frame(), expected.rename_axis("id"))
    with pytest.raises(cf.DataError, match="'id', 'symbol' are not numbers"):
        fit(table.with_columns(symbol=table["id"]), samples)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: np.log1p(1e4 * c / c.sum(axis=0)), "not read counts"),
        (lambda c: np.log1p(c), "not read counts"),
        (lambda c: (1e4 * c / c.sum(axis=0))[::2], "not read counts"),
        (lambda c: np.where(c == 3, np.nan, c), "has the count nan for gene"),
        (lambda c: c.T, r"counts\.T"),
    ],
)
def test_bad_sparse_counts_are_refused(cells, spoil, message):
    with pytest.raises(cf.DataError, match=message):
        fit(sparse.csc_array(spoil(cells[0].to_numpy())), cells[1])


@pytest.mark.parametrize(("name", "share"), [("all", 1), ("Total", 1.4), ("__no_feature", 0.2)])
def test_a_row_of_totals_is_pointed_out(study, name, share):
    counts = study[0].copy()
    counts.loc[name] = (share * counts.sum()).round()
    with pytest.warns(cf.CfModelWarning, match=f"totals among their genes: '{name}'"):
        check_counts(read_counts(counts, study[1]))
