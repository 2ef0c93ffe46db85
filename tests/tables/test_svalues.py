import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cfmodel._tables import svalues

LFSR = st.floats(1e-300, 1) | st.sampled_from([0.0, 1e-200, 3e-200, 0.1, 0.5, 1.0, math.nan])


def by_parts(frame, parts):
    pieces = [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), parts)]
    tally = svalues.merge_tallies(*map(svalues.tally_partition, pieces))
    return pd.concat([svalues.attach_svalue(piece, tally) for piece in pieces]), tally


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.lists(LFSR, max_size=30), st.integers(1, 5))
def test_svalues_follow_their_definition(lfsr, parts):
    groups = [[other for other in lfsr if other <= value] for value in lfsr]
    expected = [math.fsum(group) / len(group) if group else math.nan for group in groups]
    frame = pd.DataFrame({"lfsr": np.array(lfsr, float)}, index=[0] * len(lfsr))
    for found in (svalues.attach_svalue(frame), by_parts(frame, parts)[0]):
        np.testing.assert_allclose(found.svalue, expected, rtol=1e-13)
        assert not (found.svalue > found.lfsr).any()
    assert list(frame) == ["lfsr"]


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_thinned_tallies_keep_their_relative_accuracy(monkeypatch, order):
    monkeypatch.setattr(svalues, "EXACT_VALUES", 1000)
    monkeypatch.setattr(svalues, "TOLERANCE", 1e-3)
    rng = np.random.default_rng(0)
    strong, ties = 10 ** rng.uniform(-250, -3, 2000), np.repeat([0, 0.25, 0.5], 5000)
    lfsr = rng.permutation(np.concatenate([strong, ties, rng.uniform(0, 0.5, 200_000)]))
    frame = pd.DataFrame({"lfsr": np.sort(lfsr) if order == "sorted" else lfsr})
    found, tally = by_parts(frame, 8)
    assert len(tally["lfsr"].values) < len(lfsr) / 10
    np.testing.assert_allclose(found.svalue, svalues.attach_svalue(frame).svalue, rtol=2e-3)


def test_an_lfsr_recomputed_with_rounding_error_keeps_its_rank():
    frame = pd.DataFrame({"lfsr": [1e-200, 1e-100, 0.3]})
    found = svalues.attach_svalue(frame * (1 - 1e-15), svalues.tally_partition(frame))
    np.testing.assert_allclose(found.svalue, [1e-200, 5e-101, 0.1], rtol=1e-12)
