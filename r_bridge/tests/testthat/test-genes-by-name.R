set.seed(3)
samples <- data.frame(arm = rep(c("a", "b"), 3))
genes <- data.frame(length = rnorm(120), row.names = paste0("g", 1:120))
means <- 2^(runif(120, 5, 10) + outer(rnorm(120), samples$arm == "b"))
counts <- matrix(rnbinom(720, mu = means, size = 25), 120, dimnames = list(rownames(genes), NULL))
counts[7, ] <- 0
fit_of <- function(counts, data) {
  cf_fit_fold_changes(counts, samples, ~arm, c("arm", "b", "a"), ~length, data, rep(1, 6))
}
fit <- fit_of(counts, genes)
rows <- c(90, 7, 3, 41)

test_that("any choice of genes gets their own results", {
  expected <- as.data.frame(fit)[rows, ]
  some <- genes[rows, , drop = FALSE]
  for (table in list(some, data.frame(kind = "coding", id = rownames(some)))) {
    for (added in list(augment(fit, table), augment(fit, newdata = table))) {
      expect_identical(added$.fitted, expected$mean)
      expect_identical(added$.svalue, expected$svalue)
    }
    expect_equal(unname(predict(fit, table)), expected$mean)
  }
  total <- cf_total(fit, newdata = some[-2, , drop = FALSE])
  expect_equal(as.data.frame(total)$mean, sum(expected$mean[-2]))
})

test_that("the prior is given only when it is asked for", {
  expect_warning(predict(fit, data.frame(length = 0.5)), class = "cfmodel_unnamed_genes_warning")
  expect_error(predict(fit, data.frame(length = genes$length)), class = "cfmodel_data_error")
  expect_error(augment(fit, newdata = data.frame(length = genes$length)), "cf_prior")
  expect_error(augment(fit, data.frame(x = 1:2, row.names = c("A", "B"))), "the fitted rows")
  expect_equal(as.data.frame(cf_prior(fit, data.frame(length = 0.5)))$mean, 0)
})

test_that("unknown genes, changed columns and repeated names are pointed out", {
  table <- data.frame(id = c("new", "g2"))
  expect_warning(found <- predict(fit, table), class = "cfmodel_unknown_genes_warning")
  expect_equal(unname(found), c(NA, fitted(fit)[["g2"]]))
  expect_warning(augment(fit, genes + 1), class = "cfmodel_changed_column_warning")
  rownames(counts)[2] <- "g1"
  twice <- fit_of(counts, list(length = genes$length))
  expect_error(predict(twice, genes[5:9, , drop = FALSE]), "repeat the gene 'g1'")
  for (table in list(data.frame(id = rownames(counts)), as.data.frame(twice)[0])) {
    expect_equal(unname(predict(twice, table)), unname(fitted(twice)))
  }
})

test_that("a saved fit finds its genes where there is no Python", {
  tables <- list(genes[rows, , drop = FALSE], data.frame(id = c("g9", "g2", "g9")))
  file <- tempfile()
  saveRDS(list(fit = fit, tables = tables), file)
  output <- in_new_r(env = paste0("RETICULATE_PYTHON=", shQuote(tempfile())), c(
    sprintf("saved <- readRDS(%s)", deparse(file)),
    sprintf("saveRDS(lapply(saved$tables, augment, x = saved$fit), %s)", deparse(file)),
    "cat(reticulate::py_available(), '\\n')"
  ))
  expect_identical(trimws(output), "FALSE")
  expect_identical(readRDS(file), lapply(tables, augment, x = fit))
})

test_that("genes without names are known by their numbers", {
  table <- data.frame(length = genes$length)
  unnamed <- fit_of(unname(counts), table)
  expect_equal(unname(predict(unnamed, table[rows, , drop = FALSE])), unname(fitted(fit)[rows]))
  expect_equal(augment(unnamed, table)$.fitted, unname(fitted(fit)))
  expect_warning(predict(unnamed, data.frame(length = 1:2)), "cf_prior")
  by_chance <- data.frame(batch = factor(1:2), row.names = c("A", "B"))
  expect_error(predict(unnamed, by_chance), "has none of them")
})

test_that("raw estimates are those of the counts, or of the family", {
  raw <- cf_raw_estimates(fit)
  expect_identical(dimnames(raw), list(rownames(genes), c("baseMean", "log2FoldChange", "lfcSE")))
  expect_equal(raw$baseMean, unname(rowMeans(counts)))
  ratios <- rowSums(counts[, c(2, 4, 6)]) / rowSums(counts[, c(1, 3, 5)])
  expect_lt(max(abs(raw$log2FoldChange - log2(ratios))[-7]), 0.05)
  clinics <- data.frame(cases = rpois(30, 1:30 + 5), expected = 20)
  raw <- cf_raw_estimates(cfmodel(cases ~ 1 | expected, clinics, family = poisson))
  expect_equal(raw, with(clinics, data.frame(estimate = cases / 20, se = sqrt(cases) / 20)))
})
