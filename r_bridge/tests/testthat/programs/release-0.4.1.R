# A program written for release 0.4.1. Add calls to it, but never change one.
# That release added no public name. It mended the plot of intervals.
library(cfmodel)

set.seed(5)
long <- data.frame(gene = 1:80, tissue = gl(3, 80), usual = runif(240, -1, 1))
long$y <- rnorm(240, rnorm(80, 0, 3) * (runif(80) < 0.4))
long$level <- long$usual + long$y

fits <- list(
  cfmodel(y ~ 1 | 1, long, unit = "gene", across = "tissue", null = 0),
  cfmodel(level ~ 1 | 1, long, null = "usual")
)
for (fit in fits) {
  shown <- ggplot2::autoplot(fit, "intervals", top = 6)$data
  stopifnot(nrow(shown) == 6, all.equal(shown$shrunken, as.data.frame(fit)[rownames(shown), 1]))
}
