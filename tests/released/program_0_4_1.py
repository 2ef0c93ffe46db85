"""A program written for release 0.4.1. Add calls to it, but never change one.

That release added no public name. It mended the plot of intervals across conditions.
"""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import cfmodel as cf

rng = np.random.default_rng(5)
long = pd.DataFrame({"gene": np.tile(np.arange(80), 3), "tissue": np.repeat([*"abc"], 80)})
long["y"] = rng.normal(np.tile(rng.normal(0, 3, 80) * (rng.uniform(size=80) < 0.4), 3))

tissues = cf.fit("y ~ 1 | 1", long, unit="gene", across="tissue", null=0)
highest = tissues.fittedvalues.nlargest(6)
ax = tissues.plot_intervals(top=6, which="highest")
assert [label.get_text() for label in ax.get_yticklabels()] == [*map(str, highest.index)]
(shrunken,) = (marks for marks in ax.get_children() if marks.get_label() == "Shrunken")
assert_allclose(shrunken.get_xdata(), highest)
