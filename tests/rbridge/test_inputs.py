"""What the bridge refuses or rearranges before R starts. None of this needs R."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cfmodel._counts.design import Contrast, parse_contrast
from cfmodel._counts.inputs import align_samples
from cfmodel.errors import DataError, FormulaError, OptionError
from cfmodel.rbridge import deseq2
from cfmodel.rbridge._deseq2 import count_matrix

COUNTS = pd.DataFrame([[1, 2, 3, 4], [5, 6, 7, 8]], index=["g1", "g2"], columns=list("abcd"))
SAMPLES = pd.DataFrame({"group": ["u", "u", "t", "t"], "age": [1, 2, 3, 4]}, index=list("abcd"))


@given(st.permutations(range(4)), st.permutations(range(4)))
def test_samples_follow_their_names_in_any_order(columns, rows):
    counts = COUNTS.iloc[:, list(columns)]
    aligned = align_samples(counts.index, counts.columns, SAMPLES.iloc[list(rows)])
    assert aligned["age"].tolist() == counts.loc["g1"].tolist()


@pytest.mark.parametrize(
    ("counts", "samples", "message"),
    [
        (COUNTS, SAMPLES.rename(index={"a": "A"}), "Only counts has 'a'. Only samples has 'A'"),
        (COUNTS, SAMPLES.iloc[1:], "Only counts has 'a'"),
        (COUNTS.iloc[:, 1:], SAMPLES, "Only samples has 'a'"),
        (COUNTS, SAMPLES.reset_index(names="run"), r"set_index\('run'\)"),
        (COUNTS.reset_index(names="gene"), SAMPLES, "'gene'.*gene ids in the index"),
        (COUNTS.T, SAMPLES, r"counts\.T"),
        (pd.DataFrame(COUNTS.to_numpy()), SAMPLES.reset_index(drop=True), "have no names"),
        (COUNTS.rename(columns={"a": "b"}), SAMPLES, "repeated in the columns of counts: 'b'"),
        (COUNTS, SAMPLES.rename(index={"a": "b"}), "repeated in the index of samples: 'b'"),
        (COUNTS, SAMPLES.rename(columns={"age": "group"}), "columns of samples: 'group'"),
        (COUNTS.iloc[:0], SAMPLES, "empty"),
        (COUNTS, None, "Give samples as a DataFrame"),
        (COUNTS, SAMPLES[[]], "Give samples as a DataFrame"),
        (COUNTS.to_numpy(), SAMPLES, "cannot be a ndarray"),
        (COUNTS.astype({"c": str}), SAMPLES, "sample 'c'.*not numbers"),
        (COUNTS > 2, SAMPLES, "sample 'a'.*not numbers"),
    ],
)
def test_bad_tables_are_refused(counts, samples, message):
    with pytest.raises(DataError, match=message):
        deseq2(counts, samples, design="~ group", contrast=("group", "t", "u"))


@pytest.mark.parametrize("dtype", ["float64", "Float64"])
@pytest.mark.parametrize(
    ("value", "cure"),
    [(np.nan, "missing"), (-1, "negative"), (0.5, "round"), (2**31, "up to"), (np.inf, "up to")],
)
def test_a_bad_count_is_named_by_sample_and_gene(value, cure, dtype):
    counts = COUNTS.astype(dtype)
    counts.loc["g2", "c"] = value
    with pytest.raises(DataError, match=f"Sample 'c' .* gene g2.*{cure}"):
        deseq2(counts, SAMPLES, design="~ group", contrast=("group", "t", "u"))


@pytest.mark.parametrize("dtype", ["uint8", "float32", "Int64", "int64[pyarrow]"])
def test_whole_numbers_of_any_type_are_counts(dtype):
    assert count_matrix(COUNTS.astype(dtype)).tolist() == [[1, 2, 3, 4], [5, 6, 7, 8]]


def test_a_design_must_be_a_formula():
    with pytest.raises(FormulaError, match="must be a formula"):
        deseq2(COUNTS, SAMPLES, design=["group"], contrast="group_u_vs_t")


@pytest.mark.parametrize(
    ("written", "meaning"),
    [
        (["dose", 10, 0], Contrast("levels", ("dose", "10", "0"))),
        ("a", Contrast("named", ("a",), (1,))),
        (["a", "b"], Contrast("named", ("a", "b"), (1, -1))),
        ([["a", "b"]], Contrast("named", ("a", "b"), (1, 1))),
        ([["a", "b"], "c"], Contrast("named", ("a", "b", "c"), (1, 1, -1))),
        ([[], ["c"]], Contrast("named", ("c",), (-1,))),
        (pd.Series({"b": 2, "a": -1}), Contrast("named", ("b", "a"), (2, -1))),
        (np.array([0, 1, -1]), Contrast("positional", weights=(0, 1, -1))),
    ],
)
def test_ways_to_write_a_contrast(written, meaning):
    assert parse_contrast(written) == meaning


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        (None, "not understood"),
        (2, "not understood"),
        ([], "not understood"),
        ({"a", "b"}, "not understood"),
        (["a", "b", "c", "d"], "not understood"),
        ([["a"], ["b"], ["c"]], "not understood"),
        (np.eye(2), "not understood"),
        ([0, 0], "not zero"),
        ({}, "not zero"),
        ([0, np.nan], "finite numbers"),
        ({"a": "1"}, "finite numbers"),
        (["a", "a"], "repeats a name"),
    ],
)
def test_bad_contrasts_are_refused(contrast, message):
    with pytest.raises(OptionError, match=message):
        deseq2(COUNTS, SAMPLES, design="~ group", contrast=contrast)
