import numpy as np
import pandas as pd
import pytest


def _simulate(each, genes=600, seed=0, share=0.3, dispersion=0.05, levels=(2, 10)):
    rng = np.random.default_rng(seed)
    samples = pd.DataFrame({"group": np.repeat(["a", "b"], each)}).rename(index="s{}".format)
    samples["pair"] = np.tile([f"p{i}" for i in range(each)], 2)
    truth = rng.normal(0, 1, genes) * (rng.random(genes) < share)
    mean = 2 ** (rng.uniform(*levels, (genes, 1)) + np.outer(truth, np.repeat([-0.5, 0.5], each)))
    size = 1 / (dispersion * rng.lognormal(0, 0.6, (genes, 1)))
    counts = rng.negative_binomial(size, size / (size + mean))
    return pd.DataFrame(counts, columns=samples.index).rename(index="g{}".format), samples, truth


@pytest.fixture(scope="session")
def simulate():
    """Counts of two groups, their samples, and the true log2 fold changes."""
    return _simulate
