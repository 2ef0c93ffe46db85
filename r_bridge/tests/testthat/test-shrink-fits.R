skip_if_not_installed("limma")
skip_if_not_installed("edgeR")

set.seed(1)
truth <- rnorm(400, 0, 1.5) * (runif(400) < 0.25)
design <- model.matrix(~group, data.frame(group = rep(c("a", "b"), each = 4)))
means <- 2^(runif(400, 3, 10) + outer(truth, design[, 2]))
counts <- matrix(rnbinom(3200, mu = means, size = 8), 400, dimnames = list(paste0("g", 1:400)))
counts[1, ] <- c(90, 100, 110, 120) # a fold change of exactly zero
truth[1] <- 0
y <- edgeR::estimateDisp(edgeR::DGEList(counts, lib.size = rep(1e5, 8)), design)

test_that("a limma fit gets its moderated variances and their degrees of freedom", {
  unmoderated <- limma::lmFit(limma::voom(y, design), design)
  fit <- limma::eBayes(unmoderated)
  formula <- coefficients[, 2] ~ s(Amean) | stdev.unscaled[, 2]^2 * s2.post | df.total
  expected <- cfmodel(formula, fit, null = 0, moderated = TRUE)
  shrunken <- cf_shrink(fit, coef = "groupb")
  expect_identical(rownames(shrunken), rownames(counts))
  expect_close(shrunken$logFC, fitted(expected), 1e-6)
  expect_close(shrunken$svalue, as.data.frame(expected)$svalue, 1e-6)
  expect_identical(shrunken$pvalue, unname(fit$p.value[, 2]))
  expect_identical(cf_shrink(unmoderated, 2), shrunken)

  expect_message(treated <- cf_shrink(limma::treat(unmoderated, lfc = 1), 2), "threshold")
  expect_close(treated$logFC, shrunken$logFC)
  expect_close(treated$svalue, as.data.frame(expected, threshold = 1)$svalue, 1e-6)
  expect_null(cf_shrink(fit, 2, lfcThreshold = 1)$padj)
  expect_error(cf_shrink(fit), "groupb")
  doubled <- cf_shrink(limma::contrasts.fit(fit, c(0, 2)))
  expect_close(doubled$pvalue, shrunken$pvalue)
  expect_close(doubled$logFC, 2 * shrunken$logFC, 1e-3)
  expect_error(cf_shrink(limma::topTable(fit, 2)), "not its top table")
})

test_that("an edgeR fit is shrunken from its counts, and a test from its table", {
  fit <- edgeR::glmQLFit(y, design)
  direct <- cf_fit_fold_changes(counts, NULL, design, "groupb", size_factors = rep(1, 8))
  expect_close(cf_shrink(fit, coef = 2)$logFC, fitted(direct), 1e-6)
  reversed <- suppressWarnings(limma::makeContrasts(-groupb, levels = design))
  expect_close(cf_shrink(fit, contrast = reversed)$logFC, -fitted(direct), 1e-3)

  test <- edgeR::glmQLFTest(fit, coef = 2)
  shrunken <- cf_shrink(test)
  expect_close(cf_shrink(fit, 2, counts = FALSE)$logFC, shrunken$logFC, 1e-4)
  expect_lt(mean((shrunken$logFC - truth)^2), 0.7 * mean((test$table$logFC - truth)^2))
  expect_lt(shrunken$lfcSE[1], 0.2)
  expect_error(cf_shrink(edgeR::glmTreat(fit, coef = 2)), "lfcThreshold")
})
