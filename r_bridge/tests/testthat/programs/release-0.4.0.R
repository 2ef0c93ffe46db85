# A program written for release 0.4.0. Add calls to it, but never change one.
# With the programs of the earlier releases, it makes every public call of that release.
library(cfmodel)
same <- function(a, b) isTRUE(all.equal(unname(a), unname(b), tolerance = 1e-5))

set.seed(4)
d <- data.frame(area = gl(25, 8), year = 1:8, risk = runif(200, 0.1, 0.3), x_1 = rnorm(200))
d$x_2 <- rnorm(200)
effect <- runif(200, 0.6, 1.2) * (runif(200) < 0.25)
d$deaths <- rbinom(200, 200, plogis(qlogis(d$risk) + effect))
d$cases <- rpois(200, 40 * exp(effect))
d$walk <- rnorm(200, apply(matrix(rnorm(200, 0, 0.5), 8), 2, cumsum), 0.3)
d$wide <- rnorm(200, d$x_1, 1.1)
d$curved <- rnorm(200, d$x_1^2, 0.6)

nulls <- list(
  cfmodel(cases ~ x_1 | 40, d, poisson, null = 1, sides = "learn"),
  cfmodel(deaths ~ 1 | 200, d, binomial, null = "risk", sides = "above")
)
for (fit in nulls) {
  called <- as.data.frame(fit)$svalue < 0.05
  stopifnot(
    sum(called) > 30, mean(effect[called] == 0) < 0.2,
    same(predict(fit, d[1:5, ]), fitted(fit)[1:5])
  )
}

fit <- cfmodel(deaths ~ offset(qlogis(risk)) | 200, d, binomial)
ratio <- cf_relative(x = fit, to = risk, newdata = NULL)
check <- cf_check(x = cfmodel(curved ~ x_1 | 0.3, d))
series <- cfmodel(walk ~ s(year, bs = "ar1") + s(year, area, bs = "ar1") | 0.09, d)
forecast <- as.data.frame(cf_prior(series, data.frame(area = "1", year = c(9, 13))))
columns <- as.matrix(d[c("x_1", "x_2")])
pooled <- list(cfmodel(wide ~ pool("x_*") | 1, d), cfmodel(wide ~ pool(columns) | 1, d))
stopifnot(
  same(as.data.frame(ratio)$mean, fitted(fit) / d$risk), cor(cf_ranks(ratio)$rank, effect) < -0.5,
  same(cf_raw_estimates(x = fit)$estimate, d$deaths / 200),
  identical(names(check), c("against", "part", "pvalue", "coverage", "advice")),
  check$advice[1] == "s(x_1)", diff(forecast$mean_se) > 0,
  same(fitted(pooled[[1]]), fitted(pooled[[2]])), cor(fitted(pooled[[1]]), d$x_1) > 0.8,
  is.character(tryCatch(cfmodel(wide ~ x_1 + I(2 * x_1) | 1, d), warning = function(w) w$code))
)

dds <- DESeq2::DESeq(DESeq2::makeExampleDESeqDataSet(200, 8, betaSD = 1), quiet = TRUE)
counts <- DESeq2::counts(dds)
samples <- data.frame(condition = dds$condition)
contrast <- c("condition", "B", "A")
steady <- rownames(counts)[rank(abs(SummarizedExperiment::rowData(dds)$trueBeta)) <= 50]
imported <- list(
  abundance = counts, counts = counts, length = 0 * counts + 1000, countsFromAbundance = "no"
)
genes <- cf_fit_fold_changes(
  counts, samples, ~condition, contrast, controls = steady, sides = "learn"
)
agrees <- function(values) cor(values, fitted(genes), use = "complete.obs") > 0.8
stopifnot(
  "baseMean" %in% names(cf_raw_estimates(genes)),
  agrees(fitted(cf_fit_fold_changes(imported, samples, ~condition, contrast))),
  agrees(cf_shrink(dds, coef = 2, sides = "learn")$log2FoldChange)
)
