import numpy as np
import pandas as pd
import pytest

from cfmodel._formula import build_design, parse_formula


@pytest.fixture(scope="session")
def make_frame():
    def make(n=40, seed=0):
        rng = np.random.default_rng(seed)
        return pd.DataFrame(
            {
                "y": rng.normal(size=n),
                "v": rng.uniform(0.5, 2, n),
                "x": rng.uniform(1, 3, n),
                "z": rng.normal(size=n),
                "n": rng.integers(1, 5, n),
                "g": rng.permutation(np.resize(list("abc"), n)),
                "h": rng.permutation(np.resize(list("uv"), n)),
            },
            index=[f"r{i}" for i in range(n)],
        )

    return make


@pytest.fixture
def frame(make_frame):
    return make_frame()


@pytest.fixture(scope="session")
def build():
    def build(formula, frame, context=None, **options):
        defaults = {"noise_name": "sampling variance", "noise_default": 1.0}
        return build_design(
            parse_formula(formula, frame.columns, context), frame, **(defaults | options)
        )

    return build


@pytest.fixture(scope="session")
def units(build):
    return lambda formula, frame, **options: build(formula, frame, **options).evaluate(frame)[0]
