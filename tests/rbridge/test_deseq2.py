"""The bridge against DESeq2 run by hand in another R process."""

import numpy as np
import pandas as pd
import pytest
from live_r import run_r

from cfmodel import rbridge
from cfmodel.datasets import load_airway
from cfmodel.errors import CfModelWarning, DataError, FormulaError, OptionError
from cfmodel.rbridge._runtime import start_r

pytestmark = pytest.mark.r("DESeq2", rpy2=True)

DESIGN = "~ batch + group"
C_AGAINST_B = ("group", "c", "b")
DESEQ2_COLUMNS = ["baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "padj"]


@pytest.fixture(scope="module")
def samples():
    # "ref" comes first though it sorts last, so a lost level order would rename the coefficients.
    group = pd.Categorical(np.repeat(["ref", "b", "c"], 4), categories=["ref", "b", "c"])
    names = [f"s-{number}" for number in range(12)]
    return pd.DataFrame({"group": group, "batch": ["x", "y"] * 6}, index=names)


@pytest.fixture(scope="module")
def counts(samples):
    """Group c is 8 times group b in the first 10 genes, and the last gene has no reads."""
    rng = np.random.default_rng(1)
    mean = np.exp(rng.uniform(2, 7, size=(150, 1))) * rng.uniform(0.7, 1.4, size=12)
    mean[:10, samples["group"] == "c"] *= 8
    mean[-1] = 1e-9
    size = 1 / (0.05 + 2 / mean.mean(axis=1, keepdims=True))
    values = rng.negative_binomial(size, size / (size + mean))
    genes = pd.Index([f"g{number}" for number in range(150)], name="gene")
    return pd.DataFrame(values, index=genes, columns=samples.index)


@pytest.fixture(scope="module")
def by_hand(counts, samples):
    table = run_r(
        """
        suppressMessages(library(DESeq2))
        dds <- DESeq(DESeqDataSetFromMatrix(counts, samples, ~ batch + group))
        tables <- list(
          levels = results(dds, contrast = c("group", "c", "b")),
          name = results(dds, name = "group_c_vs_ref"),
          difference = results(dds, contrast = list("group_c_vs_ref", "group_b_vs_ref")),
          sum = results(dds, contrast = list(c("group_c_vs_ref", "group_b_vs_ref"))),
          weights = results(dds, contrast = c(0, 0, 0.25, 0.75)),
          no_batch = results(DESeq(DESeqDataSetFromMatrix(counts, samples, ~ group)),
                             contrast = c("group", "c", "b"))
        )
        do.call(cbind, lapply(tables, as.data.frame))
        """,
        counts=counts,
        samples=samples,
    )
    return lambda name: table[[f"{name}.{column}" for column in DESEQ2_COLUMNS]]


@pytest.fixture(scope="module")
def in_r(counts, samples):
    """Evaluate R code where `se` is the experiment, `dds` its DESeqDataSet and `fitted` the fit."""
    robjects = start_r()
    from rpy2.robjects import pandas2ri

    scope = robjects.r("new.env()")
    with (robjects.default_converter + pandas2ri.converter).context():
        scope["counts"], scope["samples"] = counts, samples

    def evaluate(code):
        return robjects.r["eval"](robjects.r["parse"](text=code), scope)

    evaluate("""suppressMessages(suppressWarnings({
        se <- SummarizedExperiment::SummarizedExperiment(as.matrix(counts), colData = samples)
        dds <- DESeq2::DESeqDataSet(se, ~ batch + group)
        fitted <- DESeq2::DESeq(dds)
    }))""")
    return evaluate


def assert_same(genes, expected):
    assert list(genes.index) == list(expected.index)
    np.testing.assert_allclose(genes[DESEQ2_COLUMNS], expected, rtol=1e-8)


def test_the_table_is_ready_to_fit(counts, samples, by_hand, capfd):
    genes = rbridge.deseq2(counts, samples, design=DESIGN, contrast=C_AGAINST_B)
    assert_same(genes, by_hand("levels"))
    assert list(genes.columns) == ["y", "sigma2", "expr", *DESEQ2_COLUMNS]
    assert genes.index.name == "gene"
    assert genes["y"].iloc[:10].mean() == pytest.approx(3, abs=0.4)
    np.testing.assert_array_equal(genes["y"], genes["log2FoldChange"])
    np.testing.assert_allclose(np.sqrt(genes["sigma2"]), genes["lfcSE"])
    np.testing.assert_allclose(np.exp(genes["expr"].iloc[:-1]), genes["baseMean"].iloc[:-1])
    assert genes.iloc[-1].dropna().to_dict() == {"baseMean": 0}
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("contrast", "expected"),
    [
        (C_AGAINST_B, "levels"),
        ("group_c_vs_ref", "name"),
        (["group_c_vs_ref", "group_b_vs_ref"], "difference"),
        ([["group_c_vs_ref", "group_b_vs_ref"]], "sum"),
        ([0, 0, 0.25, 0.75], "weights"),
        ({"group_c_vs_ref": 0.75, "group_b_vs_ref": 0.25}, "weights"),
    ],
)
def test_every_kind_of_contrast(in_r, by_hand, contrast, expected):
    assert_same(rbridge.deseq2(in_r("fitted"), contrast=contrast), by_hand(expected))


def test_shuffled_samples_are_aligned_and_the_inputs_are_left_alone(counts, samples, by_hand):
    shuffled = samples.sample(frac=1, random_state=0)
    shuffled["group"] = shuffled["group"].cat.add_categories("unused").cat.as_ordered()
    shuffled[""] = [None, "é", {"a": 1}] * 4
    floats = counts.astype(float)
    before = floats.copy(), shuffled.copy()
    genes = rbridge.deseq2(floats, shuffled, design=DESIGN, contrast="group_c_vs_ref")
    assert_same(genes, by_hand("name"))
    pd.testing.assert_frame_equal(floats, before[0])
    pd.testing.assert_frame_equal(shuffled, before[1])


def test_booleans_are_factors_and_gene_ids_may_repeat(counts, samples):
    counts = counts.rename(index={"g1": "g0"})
    samples = samples.assign(treated=samples["group"] == "c")
    genes = rbridge.deseq2(counts, samples, design="~ treated", contrast=("treated", True, False))
    assert genes.index.equals(counts.index)
    assert genes["y"].iloc[:10].mean() == pytest.approx(3, abs=0.4)


def test_a_summarized_experiment_gives_its_counts_assay(in_r, by_hand):
    experiment = in_r("""SummarizedExperiment::SummarizedExperiment(
        list(other = as.matrix(counts) %/% 2L, counts = as.matrix(counts)),
        colData = samples
    )""")
    genes = rbridge.deseq2(experiment, design=in_r(DESIGN), contrast=in_r("c('group', 'c', 'b')"))
    assert_same(genes, by_hand("levels"))


def test_a_ranged_experiment_with_an_unnamed_assay(in_r, by_hand):
    experiment = in_r("as(se, 'RangedSummarizedExperiment')")
    assert_same(rbridge.deseq2(experiment, design=DESIGN, contrast=C_AGAINST_B), by_hand("levels"))


def test_an_unfitted_data_set_is_fitted_and_not_changed(in_r, by_hand):
    assert_same(rbridge.deseq2(in_r("dds"), contrast=C_AGAINST_B), by_hand("levels"))
    assert len(in_r("DESeq2::resultsNames(dds)")) == 0


def test_a_new_design_replaces_an_earlier_fit(in_r, by_hand):
    genes = rbridge.deseq2(in_r("fitted"), design="~ group", contrast=C_AGAINST_B)
    assert_same(genes, by_hand("no_batch"))


def test_fold_changes_that_are_already_shrunken_are_refused(in_r, by_hand):
    shrunken = in_r("DESeq2::nbinomWaldTest(fitted, betaPrior = TRUE, quiet = TRUE)")
    with pytest.raises(DataError, match="shrunken already"):
        rbridge.deseq2(shrunken, contrast=C_AGAINST_B)
    assert_same(rbridge.deseq2(shrunken, design=DESIGN, contrast=C_AGAINST_B), by_hand("levels"))


def test_the_callers_converters_and_workspace_are_kept(in_r, by_hand):
    robjects = start_r()
    from rpy2.robjects import numpy2ri, pandas2ri

    fitted = in_r("fitted")
    state = "c(ls(globalenv()), search())"
    before = list(robjects.r(state))
    with (robjects.default_converter + numpy2ri.converter + pandas2ri.converter).context():
        genes = rbridge.deseq2(fitted, contrast=C_AGAINST_B)
        assert isinstance(robjects.r("c(1, 2)"), np.ndarray)
    assert_same(genes, by_hand("levels"))
    assert list(robjects.r(state)) == before


def test_notes_from_deseq2_arrive_as_warnings(counts, samples):
    numbered = samples.assign(group=samples["group"].cat.codes)
    with pytest.warns(CfModelWarning, match="DESeq2: .*numeric variables with integer") as caught:
        rbridge.deseq2(counts, numbered, design="~ group", contrast="group")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("design", "contrast", "error", "message"),
    [
        (None, C_AGAINST_B, FormulaError, "A design is needed"),
        ("group", C_AGAINST_B, FormulaError, "one-sided"),
        ("y ~ group", C_AGAINST_B, FormulaError, "one-sided"),
        ("~ group +", C_AGAINST_B, FormulaError, "one-sided"),
        ("~ grop", C_AGAINST_B, FormulaError, "'grop', which the samples lack.*'group'"),
        ("~ batch", C_AGAINST_B, OptionError, "'group' is not in the design"),
        (DESIGN, ("group", "c", "B"), OptionError, "levels are 'ref', 'b', 'c'"),
        (DESIGN, ("group", "c", "c"), OptionError, "two different levels"),
        ("~ age", ("age", 1, 0), OptionError, "'age' is not a factor"),
        ("~ gaps", "gaps", DataError, "'gaps' of the samples has missing or infinite"),
        ("~ log_dose", "log_dose", DataError, "'log_dose' of the samples has missing or infinite"),
        ("~ `my batch` + group", C_AGAINST_B, FormulaError, "column name 'my batch'. Rename"),
        ("~ group + twin", C_AGAINST_B, DataError, "DESeq2 stopped: .*not full rank"),
    ],
)
def test_bad_designs_are_refused(counts, samples, design, contrast, error, message):
    samples = samples.assign(
        age=np.linspace(0, 1, 12), gaps=["u", "v", None] * 4, twin=samples["group"]
    )
    samples["log_dose"] = [-np.inf, 0.5, 1.5] * 4
    samples["my batch"] = samples["batch"]
    with pytest.raises(error, match=message):
        rbridge.deseq2(counts, samples, design=design, contrast=contrast)


@pytest.mark.parametrize("contrast", ["group_c_vs_b", [0, 1], [["group_b_vs_ref"], ["other"]]])
def test_a_contrast_that_does_not_fit_lists_the_coefficients(in_r, contrast):
    with pytest.raises(OptionError, match="coefficients are 'Intercept', 'batch_y_vs_x'"):
        rbridge.deseq2(in_r("fitted"), contrast=contrast)


def test_bad_r_objects_are_refused(in_r, samples):
    with pytest.raises(DataError, match=r"are an R data\.frame"):
        rbridge.deseq2(in_r("counts"), design=DESIGN, contrast=C_AGAINST_B)
    with pytest.raises(DataError, match="Leave samples out"):
        rbridge.deseq2(in_r("se"), samples, design=DESIGN, contrast=C_AGAINST_B)


def test_the_stored_airway_table_is_what_deseq2_gives():
    live, stored = rbridge.airway(), load_airway()
    # The tolerance leaves room for DESeq2's iterations to stop elsewhere under another BLAS.
    pd.testing.assert_frame_equal(live, stored, rtol=1e-4, atol=1e-5)
