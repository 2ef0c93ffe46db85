"""Constants for tables of genes: their covariates, and the fold changes that DESeq2 states."""

# Genes that lack a covariate get a term of their own if there are this many. Each then has at most
# a tenth of a say in that term.
LEAST_GENES_FOR_TERM = 10

# In log2 units above a gene's mean count. A fit that converges puts the fold change from an empty
# group at 3.4 with two equal groups, and under 8 unless the groups differ 50-fold in size. One that
# runs away lands near 17.
RUNAWAY = 8.0
# Between two empty groups a fit can stop anywhere, and only the counts can tell. There its standard
# error is about 3, so a smaller estimate than this does no harm.
WORTH_CHECKING = 5.0
