"""The prior of effects in several conditions. `_conditions/prior.py` defines the symbols."""

import numpy as np

# The sample that the prior is learnt from

MOST_UNITS, MOST_ESTIMATES = 40_000, 200_000
STRONG_LEVEL, STRONG_SHARE = 0.002, 2 / 3  # a strong unit's p-value, and their most of a sample
CONDITION_UNITS = 200  # of each condition, however rare it is

# The estimates

# A row is a gap if its estimate is 0 and its error is this many typical ones, or if its error is
# this many times both the typical one and the estimate's distance from the usual.
ZERO_GAP_ERRORS, GAP_ERRORS = 3.0, 30.0
LEAST_EXACT_ZEROS = 3  # this many rows of 0 ± 0 are gaps, and not exact
EXCESS_ZEROS = 10  # and so are all a condition's zeros, with this many more than rounding explains
# A t error is replaced by the normal one with its interval at the first z. With a null it is the
# one with its p-value, up to the second z, beyond which the interval matters more.
T_MATCHING = (1.96, 5.0)

# With a null: where EM starts

LEAST_SD = 0.7  # in a precise unit's standard errors; a smaller effect cannot be told from none
MOST_SCALES, MOST_CLUSTERS = 12, 12
UNITS_IN_A_CLUSTER = 2  # one pattern for two clusters would give signs to exact zeros
START_LEVEL = 0.005  # the p-value of a unit that the first rounds use
LEAST_AGREEMENT = 4  # net pairs of clear effects, for a condition to run against the others
SETTLING_ROUNDS, STRONG_ROUNDS = 2, 8  # on the strong units: before any pruning, and in all

# With a null: EM

MOST_ROUNDS, TOLERANCE = 80, 2e-4  # the gain in log likelihood, for each estimate
LEAST_UNITS = 0.3  # in a scale that is kept while learning
# The E step drops a responsibility under this share of its component's mean, and thins those of a
# pattern that are under this size.
NEGLIGIBLE, THINNED = 0.03, 0.1
PATTERN_STEPS = 6  # on the surrogate; with ten or more, unequal precisions could make it overshoot
FALSE_SUPPORT = 1e-3  # the chance that a condition with no effects stays in a pattern
# So many conditions are tested for leaving a pattern at once, if any two errors are so correlated.
MOST_TOGETHER, TOGETHER_CORRELATION = 4, 0.7
# Pseudo-observations of no effect, and of scattered effects. Until enough units show a pattern, an
# effect in one condition is then no promise of another.
NULL_UNITS, SCATTERED_UNITS = 2.0, 4.0
LEAF_UNITS = 0.05  # and of each small scale; wide ones get too few to add variance
SPARE_SCALES = 4.0 ** np.array([2, 5])  # beyond the largest, for a new unit with a huge effect
# Of alike scattered effects, as a share of their size. Any less would leave holes between scales.
USUAL_SPREAD, LEAST_SPREAD = 0.25, 0.15
TIE_ODDS = 1.0  # of exactly equal effects at the least spread; they fall as the spread grows
SCATTER_PRIOR_UNITS = 8.0  # the worth of the belief in that spread, and in a chance of a half

# The noise's correlation

# Of a row's squared departures from the mean correlation; with none, EM could never leave the mean.
LEAST_CORRELATION_SPREAD = 0.1
CORRELATION_TRIALS = 11  # evenly spaced along each step of EM
# A tree of factors costs more than one factor, so it must be this much nearer to the correlation,
# in Kullback-Leibler divergence for each condition.
TREE_GAIN = 0.01
LARGEST_LOADING = 0.975  # a condition keeps some noise of its own; a factor beyond it is its parent

# Without a null

# The scales, with pseudo-observations that keep the prior normal until the data say otherwise.
SCALES = np.array([1 / 16, 1 / 4, 1, 4, 16, 64])
SCALE_COUNTS = np.array([0.03, 0.3, 5, 0.3, 0.03, 0.003])
MOST_CENTRE_ROUNDS, CENTRE_TOLERANCE, REFITTING_ROUNDS = 100, 1e-4, 5

# The weights' regression

MOST_STEPS, MOST_TUNINGS, MOST_HALVINGS = 60, 20, 8
WEIGHTS_TOLERANCE = 1e-4  # of log likelihood, for each unit
