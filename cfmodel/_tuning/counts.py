"""The constants that shape a gene's likelihood in a fit from read counts.

A saved fit holds each likelihood as a mixture of normals, so it reads none of these.
"""

# Size factors

# The median of ratios needs this many genes with reads in every sample, and this median count of
# them in the shallowest. Its bias between depths is about 1% at a count of 5, and 7% at 2.5.
REFERENCE_GENES = 100
REFERENCE_COUNT = 10
# In weighted totals, the leading genes' dispersion is taken to be at least this.
LEAST_TYPICAL_DISPERSION = 0.01
# A gene loses weight once its variance is this many times the typical one at its level.
ERRATIC_INFLATION = 3.0
# It loses half at this z-score for the contrast. A lower limit is biased by skew in sparse genes,
# and a higher one lets more of the changes into the totals.
CHANGED_Z = 3.0

# The coefficients that are not blocks' intercepts have a multivariate t prior. Its scale is that
# of a difference between two log means.
NUISANCE_DF = 4.0
NUISANCE_SCALE = 1.0
# While dispersions are estimated the contrast is among them, and a large change within pairs would
# be taken for a large dispersion. So there the scale is multiplied by log(reads / this), if that is
# over 1. With fewer reads a gene cannot show a large change, and Laplace's method needs the prior.
READS_FOR_WIDER_PRIOR = 10.0

# The prior of the log dispersion

# Its splines have a knot at each step of this size in the log mean count.
KNOT_SPACING = 1.5
# Normal priors, as (mean, sd), on its mode, its log scales, its log degrees of freedom and its log
# taper. They matter only in small tables, and where counts are too low to show a dispersion.
MODE_PRIOR = (-2.5, 3.0)
LOG_SCALE_PRIOR = (-0.4, 0.7)
LOG_DF_PRIOR = (1.6, 0.5)
LOG_TAPER_PRIOR = (0.0, 1.5)
# The sds of first and second differences between the knots' coefficients.
MODE_SLOPE_SD = 1.5
MODE_CURVATURE_SD = 0.3
SCALE_SLOPE_SD = 0.15
TAPER_SLOPE_SD = 0.3

# Outlying counts

# An outlier's log is uniform over a range this wide, which is about a thousandfold.
OUTLIER_LOG_RANGE = 7.0
# The prior of their rate is as if so many counts had been seen to be outliers, and to be ordinary.
OUTLIER_RATE_PRIOR = (0.1, 1000.0)
# About this share of ordinary genes has a residual large enough to be tried as an outlier.
SUSPECTED_SHARE = 0.03

# The contrast

# A group whose samples count for less than this in the contrast, beside the average sample, is
# outside it. Those inside share one dispersion, since weights that are learnt from a few samples
# would favour the ones that happen to be alike.
OUTSIDE_INFLUENCE = 0.15
# An outside sample's dispersion is drawn toward the others', with this many degrees of freedom.
RATIO_PRIOR_DF = 4.0
# What the other genes count for in a gene's sandwich variance, which may rest on two samples.
BORROWED_DF = 3.0
# The raw estimate is found with this many reads added to a gene, so that an empty group has one.
ADDED_READS = 1.0
# The unit of the weak prior on τ is at most this, in log2. Noisier counts do not make fold changes
# larger, and the unit only decides τ where the counts say nothing of it.
LARGEST_PRIOR_UNIT = 0.5
