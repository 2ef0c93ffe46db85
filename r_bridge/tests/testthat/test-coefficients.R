# Three treatments beside one control. Some genes respond alike to the first two.
simulate_treatments <- function(changed = 0.2, n = 600, replicates = 3, seed = 1) {
  set.seed(seed)
  samples <- data.frame(group = gl(4, replicates, labels = c("control", "a", "b", "c")))
  truth <- outer(rnorm(n, 0, 1.2) * (runif(n) < changed), c(1, 1, 0))
  mu <- exp(rnorm(n, 4, 1.5)) * 2^cbind(0, truth)[, samples$group]
  counts <- matrix(rnbinom(length(mu), mu = mu, size = exp(rnorm(n, 2.3, 0.5))), n)
  counts[1, ] <- 0
  rownames(counts) <- paste0("gene", seq_len(n))
  dds <- suppressMessages(DESeq2::DESeqDataSetFromMatrix(counts, samples, ~group))
  list(dds = DESeq2::DESeq(dds, quiet = TRUE, fitType = "mean"), truth = truth)
}

study <- simulate_treatments()
column_of <- function(results, name) sapply(results, function(each) each[[name]])

test_that("several coefficients are shrunken together, with the design's correlation", {
  found <- cf_shrink(study$dds, coef = 2:4, returnList = TRUE, quiet = TRUE)
  expect_named(found$res, DESeq2::resultsNames(study$dds)[2:4])
  expect_s4_class(found$res[[3]], "DESeqResults")
  raw <- DESeq2::results(study$dds, name = "group_b_vs_control")
  expect_identical(found$res[[2]]$pvalue, raw$pvalue)
  expect_close(found$fit$correlation, 0.5 + 0.5 * diag(3), 0.03)

  together <- column_of(found$res, "log2FoldChange")
  expect_true(all(is.na(together[1, ])))
  alone <- cf_shrink(study$dds, coef = 2, quiet = TRUE, counts = FALSE)$log2FoldChange
  error <- function(estimate) mean((estimate - study$truth[, 1])^2, na.rm = TRUE)
  expect_lt(error(together[, 1]), 0.9 * error(alone))
  called <- which(column_of(found$res, "svalue") < 0.05)
  expect_gt(length(called), 80)
  expect_lt(mean((together * study$truth)[called] <= 0), 0.1)
  difference <- cf_contrast(found$fit, "group_a_vs_control", "group_c_vs_control")
  expect_close(difference$mean, together[, 1] - together[, 3], 1e-7)
})

test_that("a gene that lacks a covariate gets the fit without it", {
  known <- data.frame(size = replace(seq_len(600) %% 7, 5, NA))
  expect_message(
    found <- cf_shrink(study$dds, ~size, coef = 3:2, data = known), "size is missing in .*gene5"
  )
  plain <- cf_shrink(study$dds, ~1, coef = 3:2, quiet = TRUE)
  expect_equal(column_of(found, "log2FoldChange")[5, ], column_of(plain, "log2FoldChange")[5, ])
})

test_that("limma's coefficients bring their own correlation", {
  design <- model.matrix(~ study$dds$group)
  fit <- limma::lmFit(limma::voom(DESeq2::counts(study$dds)[-1, ], design), design)
  found <- cf_shrink(fit, coef = 2:4, returnList = TRUE)
  expect_close(found$fit$correlation, 0.5 + 0.5 * diag(3))
  expect_gt(cor(found$res[[1]]$logFC, study$truth[-1, 1]), 0.85)
})

test_that("several coefficients refuse what cannot serve them", {
  expect_error(cf_shrink(study$dds, coef = c(2, 2), quiet = TRUE), "repeats")
  expect_error(cf_shrink(study$dds, coef = 2:9, quiet = TRUE), "name or position")
  expect_error(cf_shrink(study$dds, coef = 2:3, res = DESeq2::results(study$dds)), "without res")
})
