"""The constants that decide which rows a fit learns from.

A saved fit holds the limits that they led to, in its `Screen`, so it reads none of these.
"""

# A fit is tuned on a pilot sample of this many rows, and then finished on all of them.
PILOT_ROWS = 50_000
# A sample with a row or two of each group says little about them, so it grows with the levels.
PILOT_ROWS_PER_LEVEL = 20
# It shrinks where the design is so wide that it would hold more numbers than this.
PILOT_NUMBERS = 10_000_000
# A Dask table's transforms, such as scale() and poly(), learn from a sample of this many rows.
DESIGN_ROWS = 100_000

# A response is outlying if it lies this many times further out than every ordinary one. The gap
# is wide, because a long-tailed prior should explain all that it can.
RESPONSE_GAP = 20.0
# The same for a covariate, where a far row has much more leverage.
COVARIATE_GAP = 5.0
# A response within this many typical distances of the centre is never outlying.
USUAL_SCALES = 5.0

# compare(groups=) fits each model once for each fold, so more would mostly cost time.
MOST_GROUP_FOLDS = 10
