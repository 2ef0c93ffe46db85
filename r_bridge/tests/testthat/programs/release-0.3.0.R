# A program written for release 0.3.0 (commit 8729666). Add calls to it, but never change one.
# With the programs of the earlier releases, it makes every public call of that release.
library(cfmodel)
same <- function(a, b) isTRUE(all.equal(unname(a), unname(b), tolerance = 1e-5))

set.seed(3)
d <- data.frame(district = gl(12, 10), urban = runif(120), expected = runif(120, 2, 20))
level <- rnorm(120, 0.4 * d$urban + rnorm(12, 0, 0.4)[d$district], 0.2)
d$cases <- rpois(120, d$expected * exp(level))
d$hits <- rbinom(120, 30, plogis(level))
d$y <- rnorm(120, level, 0.3)
d$low <- ifelse(d$cases < 3, 0, 3)
d$high <- d$low + 2
d$shown <- replace(d$cases, d$cases < 6, NA)

fit <- cfmodel(cases ~ urban + s(district, bs = "re") | expected, d, poisson)
total <- cf_total(x = fit, by = NULL, weights = expected, newdata = NULL)
rates <- cf_average(x = fit, by = district, weights = expected)
moved <- cf_benchmark(x = fit, target = 1.5, by = NULL, weights = expected, newdata = NULL)
stopifnot(
  same(as.data.frame(total)$mean, sum(fitted(fit) * d$expected)),
  same(confint(rates, level = 0.8), quantile(rates, c(0.1, 0.9))),
  abs(cf_prob(rates, upper = quantile(rates, 0.2)[, 1]) - 0.2) < 1e-3,
  nrow(cf_ranks(rates, top = 3)) == 12, identical(dim(cf_draws(rates, 2, seed = 1)), c(12L, 2L)),
  length(capture.output(print(rates), print(cf_prior(fit)))) > 2,
  nrow(as.data.frame(cf_total(cf_prior(fit), weights = expected))) == 1,
  same(weighted.mean(moved, d$expected), 1.5),
  nrow(cf_variance_components(x = fit, level = 0.9)) == 2,
  nrow(cf_group_effects(x = fit, term = "district", level = 0.9, part = "location")) == 12,
  nrow(cf_diagnostics(x = fit)) == 120,
  nrow(cf_compare(cases ~ urban | expected, d, poisson, "anchored", groups = district)) == 1
)

edges <- data.frame(from = as.character(1:11), to = as.character(2:12))
others <- list(
  cfmodel(y ~ s(district, bs = "mrf", neighbours = edges) | 0.09, d),
  cfmodel(y ~ urban + s(district, by = urban, bs = "re") | 0.09, d),
  cfmodel(hits / 1.5 ~ urban | 20, d, binomial, fractional = TRUE),
  cfmodel(shown ~ urban | expected, d, poisson, censored = c("low", "high"))
)
stopifnot(vapply(others, function(each) same(predict(each, d[1:9, ]), fitted(each)[1:9]), TRUE))

effects <- outer(rnorm(150, 0, 3) * (runif(150) < 0.4), c(fat = 1, gut = 1, lung = 0))
estimates <- effects + rnorm(450)
wide <- cfmodel(estimates ~ 1 | 1, null = 0)
means <- cf_matrices(x = wide, newdata = NULL, level = 0.9, threshold = 0)$mean
gap <- cf_contrast(x = wide, a = "fat", b = "lung", newdata = NULL, level = 0.9, threshold = 0)
sharing <- cf_sharing(x = wide, factor = 0.5, lfsr = 0.05)
long <- data.frame(gene = 1:150, tissue = rep(colnames(effects), each = 150), y = c(estimates))
stacked <- cfmodel(y ~ 1 | 1, long, unit = "gene", across = "tissue", correlation = 0)
stopifnot(
  same(means, fitted(wide)), mean((means - effects)^2) < 0.5,
  same(gap$mean, means[, "fat"] - means[, "lung"]),
  length(cf_lfdr(x = wide, by_unit = TRUE, newdata = NULL)) == 150,
  nrow(cf_patterns(x = wide)) > 0, sharing["fat", "gut"] > sharing["fat", "lung"],
  length(fitted(stacked)) == 450
)

dds <- DESeq2::DESeq(DESeq2::makeExampleDESeqDataSet(200, 8, betaSD = 1), quiet = TRUE)
counts <- DESeq2::counts(dds)
genes <- data.frame(gc = runif(200), row.names = rownames(counts))
from_counts <- cf_fit_fold_changes(
  counts = counts, samples = data.frame(condition = dds$condition), design = ~condition,
  contrast = c("condition", "B", "A"), formula = ~ s(expr) + gc, data = genes,
  size_factors = DESeq2::sizeFactors(dds), null = 0
)
from_dds <- cf_fit_fold_changes(dds, design = ~condition, contrast = c("condition", "B", "A"))
from_table <- cf_shrink(dds, coef = 2, counts = FALSE, intervals = TRUE)
design <- model.matrix(~ dds$condition)
from_limma <- cf_shrink(limma::eBayes(limma::lmFit(limma::voom(counts, design), design)), coef = 2)
dge <- edgeR::estimateDisp(edgeR::DGEList(counts), design)
from_edger <- cf_shrink(edgeR::glmQLFit(dge, design), coef = 2)
agrees <- function(values) cor(values, fitted(from_counts), use = "complete.obs") > 0.8
stopifnot(
  agrees(fitted(from_dds)), agrees(from_table$log2FoldChange), agrees(from_limma$logFC),
  agrees(from_edger$logFC), inherits(DESeq2::priorInfo(from_table)$fit, "cfmodel")
)

pdf(NULL)
plot(fit, "funnel", reference = 1)
plot(wide, "patterns")
plot(wide, "sharing")
plot(from_counts, "volcano", genes = "gene1", threshold = 0.5)
plot(from_counts, "dispersions")
stopifnot(inherits(ggplot2::autoplot(from_counts, "volcano", genes = "gene1"), "ggplot"))
invisible(dev.off())
