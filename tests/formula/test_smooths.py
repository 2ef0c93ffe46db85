import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cfmodel._base.units import Term
from cfmodel.errors import CfModelWarning, DataError, FormulaError


def test_a_factor_by_gives_a_smooth_for_each_level(build, frame):
    design = build("y ~ h + s(x, z, by=h, k=5, bs='tp')", frame)
    assert design.terms[1:] == (
        Term("s(x, z, k=5):h[u]", "smooth", (1, 2, 3), ("x", "z", "h[u]"), 5, by=True),
        Term("s(x, z, k=5):h[v]", "smooth", (4, 5, 6), ("x", "z", "h[v]"), 5, by=True),
    )
    expected = [frame.x, frame.z, frame.h == "u", frame.x, frame.z, frame.h == "v"]
    assert_array_equal(design.evaluate(frame)[0].x[:, 1:].T, expected)
    with pytest.raises(DataError, match="h has the level 'w'"):
        design.evaluate(frame.assign(h="w"))


def test_a_numeric_by_gives_one_smooth(build, frame):
    design = build("y ~ s(x, by=n)", frame)
    assert design.terms == (Term("s(x):n", "smooth", (0, 1), ("x", "n"), None, True, True),)
    assert_array_equal(design.evaluate(frame)[0].x, frame[["x", "n"]])


def test_a_by_factor_needs_a_term_for_its_means(build, frame):
    with pytest.warns(CfModelWarning, match=r"Add \+ C\(n\)"):
        build("y ~ s(x, by=factor(n))", frame)
    for means in ("g", "C(g, contr.sum)", "s(g, bs='re')", "g*h"):
        build(f"y ~ s(x, by=g) + {means}", frame)


def test_an_ordered_by_gives_differences_from_a_shared_smooth(build, frame):
    frame["g"] = pd.Categorical(frame.g, list("cba"), ordered=True)
    names = [term.name for term in build("y ~ g + s(x) + s(x, by=g)", frame).terms]
    assert names == ["g", "s(x)", "s(x):g[b]", "s(x):g[a]"]
    assert len(build("y ~ g + s(x, by=g)", frame).terms) == 4


def test_too_many_smooths_by_level_are_refused(build, make_frame):
    with pytest.raises(FormulaError, match="2,000"):
        build("y ~ C(id % 300) + s(x, by=C(id % 300))", make_frame(2500).assign(id=np.arange(2500)))
