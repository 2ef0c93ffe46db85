import numpy as np
import pandas as pd
import pytest

from cfmodel._base.units import Problem
from cfmodel._tables import blocks, open_table


@pytest.fixture(scope="session")
def check():
    def negative_noise(units):
        return [Problem(units.noise < 0, "noise", "is negative", "Give variances.")]

    return negative_noise


@pytest.fixture(scope="session")
def table_of(check):
    def build(data, formula="y ~ x | v", missing="drop"):
        options = {"noise_name": "variance", "noise_default": None, "context": None}
        return open_table(data, formula, check=check, missing=missing, **options)

    return build


@pytest.fixture(scope="session")
def rows_of():
    def build(n, seed=0):
        rng = np.random.default_rng(seed)
        columns = {"y": rng.normal(size=n), "v": rng.gamma(2, size=n), "x": rng.normal(size=n)}
        return pd.DataFrame(columns)

    return build


@pytest.fixture(scope="session")
def stack():
    return lambda units: np.column_stack([units.y, units.noise, units.x])


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 16)
