import pickle

import numpy as np
import pandas as pd
import pytest

import cfmodel as cf
from cfmodel._base.findings import Finding
from cfmodel._storage.migrations import MIGRATIONS
from cfmodel._storage.values import Decoder


@pytest.fixture(scope="module")
def warned():
    y = np.random.default_rng(0).normal(size=300)
    with pytest.warns(cf.CfModelWarning) as caught:
        results = cf.fit("y ~ c | v", pd.DataFrame({"y": y, "v": 9.0, "c": 1.0}))
    return results, caught


def test_a_warning_has_a_code_and_points_at_the_caller(warned):
    caught = warned[1]
    assert [each.message.code for each in caught] == ["collinear", "negative_risk"]
    assert {each.filename for each in caught} == {__file__}
    assert pickle.loads(pickle.dumps(caught[0].message)).code == "collinear"


def test_a_saved_fit_keeps_the_codes_and_shows_the_texts(warned, tmp_path):
    warned[0].save(tmp_path / "fit")
    loaded = cf.load(tmp_path / "fit")
    assert [note.code for note in loaded._fit.notes] == ["collinear", "negative_risk"]
    assert "Warning: The estimated risk is negative" in str(loaded.summary())


def test_the_warnings_of_an_earlier_format_get_empty_codes():
    fit = {"type": "record", "parts": ["fit", "notes", {"type": "tuple", "parts": ["Beware."]}]}
    notes = Decoder(None).decode(MIGRATIONS[3]({"fit": fit})["fit"]["parts"][2])
    assert notes == (Finding("", "Beware."),)
