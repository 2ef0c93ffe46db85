# A program written for release 0.2.0 (commit f68b1da). Add calls to it, but never change one.
library(cfmodel)
same <- function(a, b) isTRUE(all.equal(unname(a), unname(b), tolerance = 1e-5))

set.seed(2)
d <- data.frame(x = runif(120), g = gl(6, 20), day = 0:2, se = runif(120, 0.3, 0.6), df = 6)
d$y <- rnorm(120, rnorm(120, 0, 2) * (runif(120) < d$x), d$se)
level <- rnorm(120, rnorm(6, 0, 0.5)[d$g], 0.2)
d$cases <- rpois(120, 8 * exp(level))
d$shown <- replace(d$cases, d$cases < 5, NA)
d$hits <- rbinom(120, 30, plogis(level))
d$score <- rnorm(120, level, d$se)

fit <- cfmodel(y ~ s(x) | se^2, d, null = 0)
d$added <- seq_len(120)
stopifnot(
  all(c("lfdr", "qvalue") %in% names(as.data.frame(fit))),
  all(c("added", ".lfdr", ".qvalue", ".resid") %in% names(augment(fit))),
  glance(fit)$null_share > 0.2, is.character(summary(fit, reference = 1)$notes),
  same(fitted(fit, newdata = d[1:3, ]), predict(fit, d[1:3, ], type = "response")),
  same(tidy(fit, exponentiate = TRUE)$estimate, exp(coef(fit))),
  identical(names(model.frame(fit)), c("y", "x", "se^2")),
  identical(deparse(update(fit, . ~ . + g)$formula), "y ~ s(x) + g | se^2")
)

rates <- cfmodel(cases ~ x + s(g, bs = "re") | 8, d, poisson)
ends <- quantile(rates, probs = c(0.1, 0.9), newdata = d[1:4, ])
prior <- cf_prior(x = rates, newdata = data.frame(x = 0.5, g = c("1", "unseen")))
ranks <- cf_ranks(x = rates, level = 0.9, top = 10, newdata = NULL)
stopifnot(
  abs(cf_prob(x = rates, lower = ends[, 1], upper = ends[, 2], newdata = d[1:4, ]) - 0.8) < 1e-4,
  identical(dim(cf_draws(x = rates, n = 3, seed = 1, newdata = d[1:4, ])), c(4L, 3L)),
  same(cf_mgf(x = rates, t = 0)[, 1], rep(1, 120)), is.complex(cf_mgf(fit, 1i)),
  diff(as.data.frame(prior)$mean_se / as.data.frame(prior)$mean) > 0,
  identical(dim(quantile(prior)), c(2L, 3L)),
  identical(names(ranks), c("rank", "lower", "upper", "prob_top")),
  abs(sum(ranks$prob_top) - 10) < 0.5
)

pdf(NULL)
plot(fit, "ma", svalue = 0.05, reference = 0, labels = d$g, top = 3)
plot(rates, "intervals", side = "highest", reference = 1)
plot(fit, "term", term = "s(x)", part = "null")
plot(cfmodel(y ~ s(x, k = 5) | se^2, d, method = "paper"), "cv")
plot(rates, "term", term = 's(g, bs = "re")')
for (which in c("prior", "qq")) {
  plot(fit, which)
}
stopifnot(inherits(ggplot2::autoplot(fit, "shrinkage"), "ggplot"))
invisible(dev.off())

others <- list(
  cfmodel(score ~ s(g, day, bs = "re") | se^2, d),
  cfmodel(score ~ s(day, bs = "re") + s(x, by = se, k = 5) | se^2, d),
  cfmodel(y ~ x | se^2 | df, d),
  cfmodel(y ~ 1 | se^2 | df, d, moderated = TRUE, null = 0),
  cfmodel(hits ~ x | 30, d, binomial),
  cfmodel(cbind(hits, 30 - hits) ~ x, d, "binomial"),
  cfmodel(shown ~ x | 8, d, poisson, censored = c(0, 4))
)
ranking <- cf_compare(list(flat = y ~ 1 | se^2, sloped = y ~ x | se^2), d, null = 0)
stopifnot(
  vapply(others, function(each) same(predict(each, d[1:9, ]), fitted(each)[1:9]), TRUE),
  setequal(ranking$formula, c("flat", "sloped"))
)

limma_fit <- limma::eBayes(limma::lmFit(matrix(rnorm(1200), 200), cbind(1, rep(0:1, 3))))
moderated <- cfmodel(
  coefficients[, 2] ~ Amean | stdev.unscaled[, 2]^2 * s2.post | df.total, limma_fit,
  null = 0, moderated = TRUE
)
stopifnot(nrow(moderated$data) == 200, nrow(augment(moderated)) == 200)

dds <- DESeq2::DESeq(DESeq2::makeExampleDESeqDataSet(300, 8, betaSD = 1), quiet = TRUE)
both <- cf_shrink(dds = dds, coef = 2, returnList = TRUE, format = "DataFrame", quiet = TRUE)
stopifnot(
  inherits(both$fit, "cfmodel"), "svalue" %in% names(both$res),
  same(cf_shrink(dds, 2, parallel = FALSE)$log2FoldChange, both$res$log2FoldChange)
)
