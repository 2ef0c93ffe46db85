simulate_matrices <- function(n = 300) {
  set.seed(1)
  names <- list(sprintf("g%03d", seq_len(n)), c("lung", "fat", "gut"))
  x <- rnorm(n)
  se <- matrix(runif(3 * n, 0.6, 1.2), n, dimnames = names)
  effects <- outer(rnorm(n, 0, 3) * (runif(n) < plogis(x)), c(0, 1, 1))
  list(b = effects + se * rnorm(3 * n), se = se, x = x)
}

as_long <- function(wide) {
  data.frame(
    gene = rownames(wide$b), tissue = rep(colnames(wide$b), each = nrow(wide$b)), b = c(wide$b),
    se = c(wide$se), x = wide$x
  )
}

wide <- simulate_matrices()
long <- as_long(wide)
from_long <- cfmodel(b ~ x | se^2, long, unit = "gene", across = "tissue", null = 0)
from_wide <- cfmodel(b ~ x | se^2, wide, null = 0)

test_that("a long table gives Python's answers", {
  in_python <- function(result) {
    python_answer("b ~ x | se**2", long, "unit='gene', across='tissue', null=0", result)
  }
  posterior <- function(call) in_python(paste0("fit.get_prediction().", call))
  expect_close(as.data.frame(from_long), in_python("fit.summary_frame()"))
  expect_close(from_long$correlation, in_python("fit.correlation"))
  expect_close(cf_patterns(from_long), in_python("fit.patterns()"))
  expect_close(cf_sharing(from_long, factor = 0.7), in_python("fit.sharing(0.7)"))
  contrast <- cf_contrast(from_long, "lung", "fat", level = 0.9)
  expect_close(contrast, posterior("contrast('lung', 'fat').summary_frame(0.1)"))
  expect_identical(rownames(contrast), rownames(wide$b))
  expect_close(cf_lfdr(from_long, by_unit = TRUE), posterior("lfdr(by_unit=True)"))
  expect_identical(cf_patterns(from_long)["pattern 1", "lung"], 0)
  expect_output(print(summary(from_long)), "300, in 3 conditions")
  expect_identical(augment(from_long)$gene, long$gene)
})

test_that("matrices give matrices", {
  expect_identical(dimnames(fitted(from_wide)), dimnames(wide$b))
  expect_close(fitted(from_wide), fitted(from_long), 1e-6)
  expect_equal(fitted(from_wide) + residuals(from_wide), wide$b)
  expect_equal(augment(from_wide)$.resid, c(residuals(from_wide)))
  expect_equal(predict(from_wide), fitted(from_wide))
  expect_equal(cf_matrices(from_wide)$lfdr, cf_lfdr(from_wide))
  expect_close(cf_matrices(from_long)$lfsr[, colnames(wide$b)], cf_matrices(from_wide)$lfsr, 1e-6)
  expect_identical(dimnames(cf_prob(from_wide, lower = 1)), dimnames(wide$b))
  expect_identical(rownames(from_wide$correlation), colnames(wide$b))

  b <- unname(wide$b)
  expect_identical(dim(fitted(cfmodel(b ~ 1 | 1, correlation = diag(3)))), dim(b))
  ranking <- cf_compare(b ~ x | se^2, wide, null = 0)
  expect_identical(ranking$method, c("anchored", "separate", "mle"))
})

test_that("new units may lack a condition, and a saved fit serves them", {
  path <- tempfile()
  on.exit(unlink(path))
  saveRDS(from_wide, path)
  strong <- order(-abs(wide$b[, "fat"]))[1:4]
  new <- list(b = wide$b[strong, 3:1], se = wide$se[strong, 3:1], x = wide$x[strong])
  expect_equal(predict(readRDS(path), new), fitted(from_wide)[strong, 3:1])
  new$b[, "gut"] <- NA
  expect_true(all(is.na(predict(from_wide, new)[, "gut"])))
  new$se[, "gut"] <- Inf
  expect_gt(min(predict(from_wide, new)[, "gut"] / new$b[, "fat"]), 0.7)
  expect_equal(unname(predict(from_long, long[900:1, ])), rev(unname(fitted(from_long))))
  expect_identical(nrow(as.data.frame(cf_prior(from_long, long[1:5, ]))), 5L)
})

test_that("a correlation is read by its names", {
  given <- matrix(c(1, 0.1, 0.2, 0.1, 1, 0.3, 0.2, 0.3, 1), 3)
  dimnames(given) <- rep(list(c("gut", "lung", "fat")), 2)
  fit <- cfmodel(b ~ x | se^2, wide, correlation = given)
  expect_equal(fit$correlation[rownames(given), colnames(given)], given)
  expect_identical(names(coef(fit))[1:2], c("lung:(Intercept)", "lung:x"))
  colnames(given)[1] <- "liver"
  expect_error(cfmodel(b ~ x | se^2, wide, correlation = given), "gut", class = "cfmodel_error")
})

test_that("covariates and matrices are matched to the response by name", {
  b <- wide$b
  se <- wide$se[300:1, 3:1]
  x <- sort(stats::setNames(wide$x, rownames(b)))
  expect_equal(fitted(cfmodel(b ~ x | se^2, null = 0)), fitted(from_wide))
  expect_equal(fitted(cfmodel(b ~ x | se^2, data.frame(x = x), null = 0)), fitted(from_wide))
  some <- list(b = b[1:5, ], se = se, x = x)
  expect_equal(cf_matrices(from_wide, some)$mean, fitted(from_wide)[1:5, ])
  names(x)[1] <- "other"
  expect_warning(cfmodel(b ~ x | se^2, null = 0), class = "cfmodel_unmatched_names_warning")
})

test_that("placeholders are gaps, and groups and warnings arrive", {
  gap <- seq_along(wide$b) %% 7 == 0
  fit_gaps <- function(value, error) {
    b <- replace(wide$b, gap, value)
    se <- replace(wide$se, gap, error)
    fitted(cfmodel(b ~ 1 | se^2, null = 0))
  }
  expect_equal(fit_gaps(0, 1000), fit_gaps(NA, Inf))
  expect_warning(fit_gaps(0, 0), class = "cfmodel_zeros_as_gaps_warning")
  expect_warning(cfmodel(b ~ 1 | se^2, wide), class = "cfmodel_correlated_noise_warning")
  grouped <- c(wide, list(band = gl(10, 30)))
  fit <- cfmodel(b ~ s(band, bs = "re") | se^2, grouped, correlation = 0)
  expect_identical(nrow(cf_group_effects(fit, "band", part = "fat")), 10L)
})

test_that("bad input names the column and the cure", {
  across <- function(...) cfmodel(..., unit = "gene", across = "tissue")
  expect_error(across(b ~ 1 | se^2, long[c(1, 1:900), ]), "gene 'g001' is more than once in tissue")
  expect_error(across(b ~ log(se) | se^2, long), "log(se) varies within gene", fixed = TRUE)
  expect_error(across(b ~ 1 | se^2, long, correlation = diag(3)), "dimnames")
  expect_error(across(b ~ 1 | se^2, wide), "Leave them out")
  expect_error(cfmodel(b ~ 1 | se^2, long, unit = "gene"), "go together")
  expect_error(cfmodel(b ~ rowMeans(se) | se^2, wide), "Work it out first")
  expect_error(cfmodel(b ~ 1 | se^2, list(b = wide$b, se = wide$se[, c(1, 1, 2)])), "same order")
  expect_error(cf_contrast(from_long, "fat", "liver"), "tissue has no 'liver'")
  expect_error(cf_patterns(linear(b ~ 1 | se^2, long)), "several conditions")
})

test_that("patterns and sharing are drawn", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(plot(from_wide, "sharing")$value, c(cf_sharing(from_wide)))
  cells <- plot(from_wide, "patterns")
  expect_identical(is.na(cells$value[startsWith(cells$row, "pattern 1")]), c(TRUE, FALSE, FALSE))
  expect_s3_class(ggplot2::ggplot_build(ggplot2::autoplot(from_long, "patterns")), "ggplot_built")
})

test_that("totals add up the rows of a long table or of matrices", {
  by_tissue <- as.data.frame(cf_total(from_long, by = tissue))
  expect_close(by_tissue$mean, unname(c(tapply(fitted(from_long), long$tissue, sum))), 1e-6)
  by_column <- as.data.frame(cf_total(from_wide, by = c(col(wide$b))))
  expect_close(by_column$mean, unname(colSums(fitted(from_wide))), 1e-6)
})
