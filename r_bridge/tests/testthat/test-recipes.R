# Counts of 600 genes in two groups of four, with a quarter of the genes changed.
set.seed(1)
truth <- rnorm(600, 0, 1.5) * (runif(600) < 0.25)
group <- rep(1:2, each = 4)
design <- model.matrix(~ factor(group))
means <- 2^(runif(600, 2, 10) + cbind(0, truth)[, group])
counts <- matrix(rnbinom(4800, mu = means, size = 8), 600)
rownames(counts) <- paste0("g", 1:600)

expect_useful <- function(fit, raw) {
  table <- as.data.frame(fit)
  testthat::expect_identical(rownames(table), rownames(counts))
  testthat::expect_lt(mean((table$mean - truth)^2), 0.7 * mean((raw - truth)^2))
  called <- table$qvalue < 0.05
  testthat::expect_gt(sum(called), 40)
  testthat::expect_lt(mean(truth[called] == 0), 0.12)
}

# The call that an error's recipe ends with.
recipe_in <- function(code) {
  message <- tryCatch(code, cfmodel_error = conditionMessage)
  str2lang(sub(".*(cfmodel\\(.*)\\.$", "\\1", message))
}

test_that("limma's fit and its topTable give the same results", {
  skip_if_not_installed("limma")
  voomed <- limma::voom(counts, design, lib.size = rep(1e5, 8))
  fit <- limma::eBayes(limma::lmFit(voomed, design))
  shrunken <- eval(recipe_in(cfmodel(logFC ~ 1 | se^2, fit)))
  expect_useful(shrunken, fit$coefficients[, 2])

  top <- limma::topTable(fit, coef = 2, number = Inf, sort.by = "none")
  top$df.total <- fit$df.total
  formula <- logFC ~ s(AveExpr) | (logFC / t)^2 | df.total
  expect_close(fitted(cfmodel(formula, top, null = 0, moderated = TRUE)), fitted(shrunken), 1e-5)
  expect_close(predict(shrunken, fit[5:1, ]), fitted(shrunken)[5:1])
  expect_identical(rownames(augment(shrunken, fit)), rownames(counts))
  expect_error(cfmodel(y ~ 1 | v, voomed), "For limma")
  expect_error(cfmodel(fit), "For limma")

  noise <- matrix(rnorm(4800, sd = sqrt(6 / rchisq(600, 6))), 600)
  fit <- limma::eBayes(limma::lmFit(noise, design))
  variances <- linear(sigma^2 ~ 1 | df.residual, fit, "gamma")
  expect_close(log(fitted(variances)), log(fit$s2.post), 0.15)
})

test_that("edgeR's test and its topTags give the same results", {
  skip_if_not_installed("edgeR")
  y <- edgeR::estimateDisp(edgeR::DGEList(counts, lib.size = rep(1e5, 8)), design)
  test <- edgeR::glmQLFTest(edgeR::glmQLFit(y, design), coef = 2)
  shrunken <- eval(recipe_in(cfmodel(logFC ~ 1 | se^2, test)))
  expect_useful(shrunken, test$table$logFC)
  expect_error(cfmodel(logFC ~ 1 | se^2, y), "For edgeR")

  formula <- logFC ~ s(logCPM) | ifelse(LR > 1e-8, logFC^2 / LR, Inf)
  test <- edgeR::glmLRT(edgeR::glmFit(y, design))
  direct <- fitted(cfmodel(formula, test, null = 0))
  sorted <- fitted(cfmodel(formula, edgeR::topTags(test, Inf), null = 0))
  expect_close(sorted[names(direct)], direct, 1e-4)
})

test_that("metafor's table is data, and its fit gets the recipe", {
  skip_if_not_installed("metafor")
  trials <- data.frame(treated = rpois(13, 9), control = rpois(13, 8 * exp(rnorm(13))) + 1, n = 200)
  table <- metafor::escalc("RR", ai = treated, n1i = n, ci = control, n2i = n, data = trials)
  reference <- metafor::rma(yi, vi, data = table, method = "ML", control = list(threshold = 1e-12))
  fit <- linear(yi ~ 1 | vi, table)
  expect_close(augment(fit, table)$.fitted, metafor::blup(reference)$pred, 1e-6)
  expect_error(cfmodel(yi ~ 1 | vi, reference), "escalc", class = "cfmodel_data_error")
})
