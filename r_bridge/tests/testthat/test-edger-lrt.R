skip_if_not_installed("edgeR")

# A standard error taken from a p-value grows with its estimate, which must not read as signal.
test_that("edgeR's likelihood ratio table is shrunken toward the truth, and never inflated", {
  set.seed(2)
  truth <- 0.7 * rt(3000, 4) * (runif(3000) < 0.2)
  treated <- rep(0:1, each = 3)
  level <- 2^runif(3000, 0, 12)
  counts <- rnbinom(3000 * 6, mu = level * 2^outer(truth, treated), size = 1 / (0.03 + 2 / level))
  design <- cbind(1, treated)
  genes <- edgeR::estimateDisp(edgeR::calcNormFactors(edgeR::DGEList(matrix(counts, 3000))), design)
  table <- edgeR::glmLRT(edgeR::glmFit(genes, design))$table
  table$se <- abs(table$logFC) / stats::qnorm(table$PValue / 2, lower.tail = FALSE)
  for (options in list(list(), list(null = 0))) {
    shrunken <- fitted(do.call(cfmodel, c(list(logFC ~ s(logCPM) | se^2, table), options)))
    expect_lt(mean((shrunken - truth)^2, na.rm = TRUE), 0.75 * mean(truth^2))
    expect_lt(max(abs(shrunken) - abs(table$logFC), na.rm = TRUE), 1)
  }
})
