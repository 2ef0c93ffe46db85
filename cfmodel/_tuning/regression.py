"""The model matrix, and the tuning of its penalties."""

import numpy as np

# The model matrix

CENTRES, JOINT_CENTRES, MOST_JOINT_CENTRES = 12, 25, 100
JOINT_GROWTH = 2.5  # centres for each cube root of the rows, the rate that balances bias and noise
BANDWIDTH = 1.3  # in standard deviations of a covariate
LEAST_ROWS_FOR_CURVES = 20
# Noisy rows cannot show a bend in t or η, and misstated noise can feign one. So those curves are
# straight at an end whose rows hold this little information each, beside the average row: in at
# most this share of the rows, and this many. At a precise end that would bend the whole curve.
END_WEIGHT, END_SHARE, END_ROWS = 0.25, 0.1, 1000
POOLED_COLUMNS = 10  # a term with more is a set of exchangeable effects, not of named coefficients
SHAPE_CURVES, SHAPE_COLUMNS = 8, 60  # a term's share of log τ² and η, on which data say far less
EVEN_ENOUGH = 0.9  # a covariate whose ranks explain less of its variance is warped
SATURATED = 0.85  # a joint smooth that uses this share of its functions needs more
CURVE_SAMPLE_ROWS = 2048  # enough to rank a curve's functions by their variance

# The penalties

FASTEST_CHANGE = 4.0  # of a block's sd in one step
PENALTY_UPDATES = 6  # Fellner-Schall updates for each Newton step
SETTLED = 0.02  # they stop early when no log sd changes by this much
LONGEST_NEWTON_STEP = 1.0  # in a group's effect on the shape, its log sd, or a series' log rate
# A series' rate r has the prior r^power exp(-r) on log r. With a half, a correlation near 1 is as
# likely as under the usual reference prior. One near 0 is left to the units' own spread.
RATE_POWER = 0.5
POOLED_TERMS = 10  # more plain terms than this share their variance, except in the centre
SLAB_SDS = 2.0 ** np.arange(-5, 4)  # of a pool's few large coefficients, over their prior's scale
SLAB_SHARES = 6  # how many values of their share are averaged over
