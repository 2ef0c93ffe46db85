# A program written for release 0.1.0 (commit 31f6763). Add calls to it, but never change one.
library(cfmodel)
same <- function(a, b) isTRUE(all.equal(unname(a), unname(b), tolerance = 1e-6))
printed <- function(code) length(capture.output(code)) > 0

set.seed(1)
d <- data.frame(name = paste0("u", 1:90), x = runif(90), g = gl(3, 30), se = runif(90, 0.4, 1))
d$y <- rnorm(90, 3 * d$x, sqrt(0.3 + d$se^2))
d$cases <- rpois(90, 10 * rgamma(90, 4, 4))
d$s2 <- rchisq(90, 5) / 5 / rgamma(90, 4, 4)
fit <- cfmodel(y ~ s(x) + g | se^2, data = d, family = "gaussian", missing = "drop", seed = 0)

table <- as.data.frame(fit, level = 0.9, threshold = 0.1)
both <- predict(fit, newdata = d[1:3, ], se.fit = TRUE, interval = "confidence", level = 0.9)
stopifnot(
  identical(names(table), c("mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "lfsr", "svalue")),
  same(both$fit[, "lwr"], table$mean_ci_lower[1:3]), same(both$se.fit, table$mean_se[1:3]),
  same(fitted(fit) + residuals(fit), d$y), same(fit$fitted.values, predict(fit)),
  all(c("(Intercept)", "g2") %in% names(coef(fit))), same(fit$coef, coef(fit)),
  same(confint(fit, "g2", level = 0.9), confint.default(fit, "g2", level = 0.9)),
  same(tidy(fit, conf.int = TRUE, conf.level = 0.9)$std.error, sqrt(diag(vcov(fit)))),
  nobs(fit) == 90, glance(fit)$risk == fit$risk, fit$converged, fit$method == "anchored",
  "s(x)" %in% summary(fit)$terms$term, is.matrix(summary(fit)$coefficients),
  identical(fit$data, d), identical(deparse(formula(fit)), "y ~ s(x) + g | se^2"),
  same(augment(fit, conf.level = 0.9)$.lower, table$mean_ci_lower),
  update(fit, method = "linear")$method == "linear"
)

# The table's other columns come back, however the table was passed.
parts <- lapply(split(d, d$g), function(part) cfmodel(y ~ x | se^2, part, method = "linear"))
some <- cfmodel(y ~ x | se^2, subset(d, x > 0.2), method = "linear")
stopifnot(
  identical(do.call(rbind, lapply(parts, augment))$name, d$name),
  identical(augment(some)$name, d$name[d$x > 0.2]), identical(some$data$name, d$name[d$x > 0.2])
)

# Arguments that this release ignored.
stopifnot(
  identical(summary(fit, digits = 3), summary(fit)),
  identical(tidy(fit, effects = "fixed"), tidy(fit)),
  identical(glance(fit, wide = TRUE), glance(fit)),
  identical(as.data.frame(fit, make.names = FALSE), as.data.frame(fit)),
  identical(coef(fit, full = TRUE), coef(fit)), identical(vcov(fit, full = TRUE), vcov(fit)),
  identical(nobs(fit, all = TRUE), nobs(fit)),
  identical(fitted(fit, type = "response"), fitted(fit)),
  identical(fitted(fit, "response"), fitted(fit)),
  identical(residuals(fit, type = "working"), residuals(fit)),
  printed(print(fit, digits = 2, short = TRUE)), printed(print(summary(fit), signif.stars = FALSE)),
  nrow(augment(fit, data = d, newdata = d[1:3, ])) == 3,
  same(augment(fit, transform(d, x = round(x, 2)))$.fitted, fitted(fit))
)

pdf(NULL)
stopifnot(
  same(plot(fit, main = "All")$shrunken, fitted(fit)),
  same(plot(fit, "ma", covariate = "x", pch = 1)$covariate, d$x),
  is.numeric(plot(fit, "score", "x")$score),
  nrow(plot(fit, "intervals", top = 5, level = 0.9)) == 5
)
invisible(dev.off())

others <- list(
  cfmodel("y ~ poly(x, 2) | se^2", as.list(d), method = "paper", J = 5, lam = c(0.1, 1)),
  cfmodel(y ~ x | se^2, d, gaussian, "ebcf", folds = 3),
  cfmodel(d$y ~ d$x | d$se^2, center = 0, correction = FALSE),
  cfmodel(cases ~ x | 10, d, poisson(), "deconv"),
  cfmodel(s2 ~ x | 5, d, "gamma")
)
file <- tempfile()
saveRDS(others, file)
ranking <- cf_compare(y ~ x | se^2, d, "gaussian", c("mle", "linear"), "drop", 0)
stopifnot(
  vapply(readRDS(file), function(each) all(is.finite(augment(each)$.upper)), TRUE),
  identical(ranking$method, c("linear", "mle")),
  inherits(tryCatch(cfmodel(y ~ absent | se^2, d), error = identity), "cfmodel_formula_error")
)

dds <- DESeq2::DESeq(DESeq2::makeExampleDESeqDataSet(300, 8, betaSD = 1), quiet = TRUE)
raw <- DESeq2::results(dds)
for (shrunken in list(
  cf_shrink(dds, coef = 2),
  cf_shrink(x = dds, formula = ~1, contrast = c("condition", "B", "A"), lfcThreshold = 0.5),
  cf_shrink(raw, ~ s(expr) + size, data = data.frame(size = runif(300), row.names = rownames(raw))),
  cf_shrink(dds, res = raw, svalue = FALSE, method = "linear")
)) {
  stopifnot(
    inherits(shrunken, "DESeqResults"), identical(rownames(shrunken), rownames(raw)),
    cor(shrunken$log2FoldChange, raw$log2FoldChange, use = "complete.obs") > 0.7
  )
}
