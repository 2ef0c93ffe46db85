"""The default prior and its optimiser. `_prior/model.py` defines the symbols."""

import numpy as np

# The components

# Neighbouring sds differ by this ratio, which mixes to within about 1% of any smooth tail.
TAU_MULTIPLE_RATIO = 2.5
TAU_MULTIPLE_COUNT = 4  # cₖ = ratio^k, from k = 0
# One more sd, in units of the data's scale, so that a large effect keeps its size when τ is tiny.
SLAB_SDS = np.array([30.0])
# Without more shape, a very wide gamma is a spike at zero: a rate of none, or an endless variance.
# A beta's is also the least shape that a prior can have, and U-shaped rates reach 0.1.
EXTRA_SHAPE = {"poisson": 0.25, "gamma": 1.0, "binomial": 0.02}
SPREAD_TIMES_SHAPE = 2.0  # the limit on that shape times the robust variance of the links
# Beside a null it is larger in each, so that even the widest has a fair share on each side.
NULL_EXTRA_SHAPE = 0.25
# Where the ends lie, from m on the link scale: at a rate or odds 150 times nearer their limit, and
# at a variance 150 times as large. A closer one would take the correction's modes. Counts cannot
# tell a farther one from these, and it would give their zeros upper limits of nearly zero.
END_SHIFTS: dict[str, tuple[float, ...]] = {
    "poisson": (-5.0,),
    "gamma": (5.0,),
    "binomial": (5.0,),
}
END_SD = 1.5
# In the fit, a row's noise and the spike are together at least this many times Var m. So a spike
# can sharpen only if it holds this many rows for each coefficient of m.
SPIKE_RESOLUTION = 4.0

# The penalty

# Each step away from c = 1 changes the log weight by a normal amount. The mean makes the prior
# nearly normal until the data say otherwise, and lets the widest components add little variance.
# A larger sd gives a second optimum, with τ one step lower and all the weights one step higher.
TAIL_STEP_MEAN, TAIL_STEP_SD = -3.0, 1.3
# With its extra shape, a wide gamma adds cₖ⁴ and not cₖ² to a precision's variance. Steps that are
# lower by the difference keep the smallest sample variances from passing for truly small ones.
VARIANCES_TAIL_STEP_MEAN = TAIL_STEP_MEAN - 2 * np.log(TAU_MULTIPLE_RATIO)
END_STEP_MEAN, END_STEP_SD = -8.0, 3.0  # an end is rare, until a few units lie there
END_START, END_EM_STEPS = -2.0, 3  # from a rare start, the widest cₖ would take their units
SKEW_SD = 1.0  # a tail on one side needs γ of 1 or more
SIDE_SD = 2.0  # of ζ's intercept, which makes every split between the sides about as likely
# (a, b, c) of h(π) = πᵃ exp(-b π) (1 - π)ᶜ. With null=, a is ashr's ten pseudo-observations of a
# null, so that effects too small to see count as nulls. b cancels it once half are null, or a
# small table's intervals would all be [0, 0]. Without null=, a chance spike makes intervals short.
SPIKE_COUNTS = {"narrow": (0.1, 0.0, 2.0), "point": (10.0, 19.0, 1.0), "rates": (0.3, 0.0, 6.0)}
# A standard deviation s has the prior s^power (1 + s / scale)^-(power + 1) on log s. Without the
# power a weak effect is estimated as exactly none, and the intervals forget that it may be there.
# Too small an sd costs far more coverage than too large a one gains, so these rise steeply. Beside
# a point mass, that also keeps many invisible effects from standing in for a few clear ones.
# Rare events hardly bound a large spread of rates, so theirs fall sooner.
TAU_PRIOR = {"narrow": (2.0, 4.0), "point": (1.0, 5.0), "rates": (1.0, 3.0)}  # (scale, power)
# Rare events have a scale near 1, at which the rise would take a log rate's τ to 5. So beside a
# null, the rise ends by this τ at the latest.
LARGEST_RATE_TAU_SCALE = 0.3
SPIKE_WIDTH = {"narrow": (1.0, 3.0), "rates": (0.5, 2.0)}  # for c₀; a spike may hold most units
BLOCK_POWER = 0.35
BLOCK_SCALE = {"location": 1.0, "spread": 0.5, "odds": 0.3, "side": 1.0}
CURVE_START = {"spread": 0.075}  # from more, one outlier gets a bump before the tails have grown
# Plain coefficients are pooled when there are about this few rows, or cases, for each. With more,
# the power grows up to a limit at which the penalty only keeps an empty group's rate finite.
ROWS_TO_POOL, LARGEST_POWER = 4.0, 30.0
CLEARLY = 3.0  # standard errors, for groups to differ in spread, or for noise to be overstated
FAR_LEVEL = 5.0  # in the data's scale, which includes the groups' sd: no normal effect lies so far

# The optimiser

MOST_STEPS, MOST_PASSES, MOST_HALVINGS = 200, 12, 12
LONGEST_STEP = 1.5  # in any coefficient of the shape, as the quadratic model holds no further
NEAR_STEP = 0.5  # from the optimum of a smaller sample
# The last step is not checked, and the error is taken before it. Along a flat, curved valley a long
# one moves the prior's mean, and spoils the cancellation on which a total's error rests.
UNCHECKED_STEP = 0.05
FAIR_SHARE = 0.3  # of its promised gain that a step must make; one that overshoots makes none
LEAST_CURVATURE = 0.2  # of the information; m's observed curvature is not trusted below it
SAMPLE_ROWS = 2048  # enough for the long early steps, and for checks that need no precision
WARM_UP_GROWTH, WARM_UP_TOLERANCE = 4, 2e-3
PILOTS_IN_LAST_SAMPLE = 8  # its optimum is then within the tolerance of that of all the rows
# A step that gains less than this in log likelihood, for each row, moves estimates by about 1% of
# a standard error. Plain maximum likelihood is run to the digits that other programs print.
TOLERANCE, EXACT_TOLERANCE = 1e-4, 1e-14
# A small table's objective has flat valleys, in which a small gain is no sign of the top.
# A large one's is nearly quadratic, so its last step gains almost all that is left.
# Beside a point mass the valleys are longer, as rare large effects trade with common ones.
TOLERANCE_SIZES = (0.1, 1.0, 4.0, 10.0)  # the rows, over SAMPLE_ROWS
TOLERANCE_FACTORS, NULL_TOLERANCE_FACTORS = (0.1, 1.0, 1.0, 4.0), (0.1, 0.01, 0.01, 4.0)
MOST_TUNINGS = 30  # ridges that still move after this many steps are cycling, and are then held

# The error in the fitted prior

LARGEST_TAU = 2.0  # in distances of the farthest row from its centre
NEGLIGIBLE = 2e-3  # a share of a weight or of a variance that counts for nothing
ZERO_ODDS = 0.5  # that c₀ is zero; under even, as those who expect exact zeros pass null=
CONFOUNDED = 0.02  # information that keeps the intervals finite when no data can part two variances

# The correction

BUMP_SPACING = 0.6  # of a precise unit's standard error; finer detail does not show in y
BUMP_WIDTH = 0.6  # of the spacing, at which equal weights give a flat density
FINEST_SPACING = 0.08  # in the prior's sds; the coarsest is the correlation length
BUMP_CORE, BUMP_REACH = 1.5, 5.0  # evenly spaced within the core, and ever more widely beyond
CORRELATION_LENGTH = 0.5  # of ψ, in the prior's sds
# The sds of ψ for the spike and for the rest of g₀. The loss says little about how sharp a spike
# is, and one that is too heavy gives intervals that are too short.
BASE_TILT_SDS = (0.5, 2.0)
RIDGES = 10.0 ** np.arange(1.0, -1.6, -0.5)
LEAST_SHARE = 0.1  # taken off each frame's weight, so that an idle one fades out and costs no time
TEMPERATURE = 3.0  # of the fits' weights; at 1, chance patterns in rare counts get corrections
MATCHING_STEPS = 8  # for each ridge, starting from the last one's solution
