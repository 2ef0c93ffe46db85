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

test_that("a gene that lacks a covariate gets a typical value of it", {
  known <- data.frame(size = replace(seq_len(600) %% 7, 5, NA))
  expect_message(
    found <- cf_shrink(study$dds, ~size, coef = 3:2, data = known), "size is missing in .*gene5"
  )
  known$size[5] <- 3
  plain <- cf_shrink(study$dds, ~size, coef = 3:2, data = known, quiet = TRUE)
  expect_equal(column_of(found, "log2FoldChange"), column_of(plain, "log2FoldChange"))
})

test_that("limma's coefficients bring their own correlation", {
  design <- model.matrix(~ study$dds$group)
  fit <- limma::lmFit(limma::voom(DESeq2::counts(study$dds)[-1, ], design), design)
  found <- cf_shrink(fit, coef = 2:4, returnList = TRUE)
  expect_close(found$fit$correlation, 0.5 + 0.5 * diag(3), 0.01) # voom's weights move it a little
  expect_gt(cor(found$res[[1]]$logFC, study$truth[-1, 1]), 0.85)
})

test_that("limma's weights and blocks enter the correlation", {
  set.seed(1)
  design <- model.matrix(~ gl(3, 3))
  values <- matrix(rnorm(2700), 300)
  quality <- rep(c(5, 1, 2), each = 3)
  weights <- outer(runif(300, 0.5, 2), quality)
  correlation <- function(fit, can_estimate = TRUE) {
    coefficient_correlation(list(fit = fit), tail(column_names(fit$coefficients), 2), can_estimate)
  }
  exact <- function(covariance) cov2cor(solve(t(design) %*% solve(covariance, design)))[-1, -1]
  expect_close(correlation(limma::lmFit(values, design)), exact(diag(9)))
  weighted <- limma::lmFit(values, design, weights = weights)
  expect_close(correlation(weighted), exact(diag(1 / quality)), 1e-4)

  donor <- c(1, 2, 3, 1, 2, 4, 1, 5, 6)
  blocked <- limma::lmFit(values, design, weights = weights, block = donor, correlation = 0.4)
  within <- 0.4 * outer(donor, donor, "==") + 0.6 * diag(9)
  expect_close(correlation(blocked), exact(within / sqrt(outer(quality, quality))), 0.02)

  # Two contrasts cannot show three groups' weights, so the fit estimates their correlation.
  contrasts <- limma::contrasts.fit(weighted, cbind(c(0, 1, 0), c(0, 0, 1)))
  expect_null(correlation(contrasts))
  expect_close(correlation(contrasts, can_estimate = FALSE), exact(diag(9)))
  found <- cf_shrink(contrasts, ~1, coef = 1:2)
  expect_named(found, c("1", "2"))
})

test_that("several coefficients refuse what cannot serve them", {
  expect_error(cf_shrink(study$dds, coef = c(2, 2), quiet = TRUE), "repeats")
  expect_error(cf_shrink(study$dds, coef = 2:9, quiet = TRUE), "name or position")
  expect_error(cf_shrink(study$dds, coef = 2:3, res = DESeq2::results(study$dds)), "without res")
})
