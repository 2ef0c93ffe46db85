set.seed(2)
samples <- expand.grid(batch = c("p", "q", "r"), geno = c("wt", "ko"), dose = c("lo", "hi"))
samples$age <- rnorm(12, 40, 5)
rownames(samples) <- paste0("s", 1:12)
truth <- rnorm(200) * (runif(200) < 0.5)
depth <- exp(rnorm(12, 0, 0.3))
means <- 2^(runif(200, 4, 11) + outer(truth, samples$dose == "hi")) * rep(depth, each = 200)
counts <- matrix(rnbinom(2400, mu = means, size = 25), 200)
dimnames(counts) <- list(paste0("g", 1:200), rownames(samples))
counts[7, ] <- 0
hi <- c("dose", "hi", "lo")
fit <- cf_fit_fold_changes(counts, samples, ~ batch + dose, hi)
raw_of <- function(fit) fitted(fit) + residuals(fit)

test_that("the fit recovers the fold changes, and is an ordinary fit", {
  table <- as.data.frame(fit)
  expect_identical(rownames(table), rownames(counts))
  expect_identical(which(is.na(table$mean)), 7L)
  expect_lt(mean((table$mean - truth)[-7]^2), mean((raw_of(fit) - truth)[-7]^2))
  expect_gt(mean((table$mean_ci_lower <= truth & truth <= table$mean_ci_upper)[-7]), 0.9)
  expect_output(print(summary(fit)), "read counts")
  again <- unserialize(serialize(fit, NULL))
  expect_identical(as.data.frame(again, level = 0.9), as.data.frame(fit, level = 0.9))
  expect_identical(deparse1(formula(update(fit, . ~ 1))), "log2FoldChange ~ 1 | lfcSE^2")
  ranking <- cf_compare(list(~1, ~ s(expr)), fit)
  expect_identical(ranking$gap[1], 0)
  expect_close(ranking$risk[ranking$formula == "~s(expr)"], fit$risk)
  new <- data.frame(log2FoldChange = 2, lfcSE = 0.1, expr = 5)
  expect_warning(estimate <- predict(fit, new), "no counts")
  expect_close(estimate, 2, 0.1)
  expect_warning(estimate <- predict(fit, new["expr"]), "cf_prior")
  expect_close(estimate, 0)
})

test_that("every kind of contrast has DESeq2's sign and scale", {
  skip_if_not_installed("DESeq2")
  design <- ~ batch + scale(age) + geno * dose
  dds <- suppressMessages(DESeq2::DESeqDataSetFromMatrix(counts, samples, design))
  dds <- suppressMessages(DESeq2::DESeq(dds, quiet = TRUE))
  contrasts <- list(
    hi, c("batch", "q", "r"), list("genoko.dosehi"), list(c("dose_hi_vs_lo", "genoko.dosehi")),
    list("dose_hi_vs_lo", "geno_ko_vs_wt"), list("scale.age."), c(0, 0, 0, 0, 0, 1, 0.5)
  )
  for (contrast in contrasts) {
    theirs <- DESeq2::results(dds, contrast = contrast)
    ours <- raw_of(cf_fit_fold_changes(dds, contrast = contrast, formula = ~1))
    gaps <- abs(ours - theirs$log2FoldChange) / theirs$lfcSE
    expect_lt(quantile(gaps, 0.9, na.rm = TRUE), 0.1, label = deparse1(contrast))
  }
})

test_that("each kind of input gives the same fit", {
  skip_if_not_installed("SummarizedExperiment")
  skip_if_not_installed("edgeR")
  expect_same <- function(...) expect_close(fitted(cf_fit_fold_changes(...)), fitted(fit), 1e-6)
  expect_same(as.data.frame(counts), samples[12:1, ], "~ batch + dose", "dosehi")
  named <- data.frame(samples, id = rownames(samples), row.names = NULL)[12:1, ]
  rownames(named) <- NULL
  expect_same(counts, named, ~ 0 + dose + batch, hi)
  expect_same(counts, NULL, model.matrix(~ batch + dose, samples), c(0, 0, 0, 1))
  experiment <- SummarizedExperiment::SummarizedExperiment(list(counts = counts), colData = samples)
  expect_same(experiment, design = ~ batch + dose, contrast = hi)
  expect_same(Matrix::Matrix(counts, sparse = TRUE), samples, ~ batch + dose, hi)

  y <- edgeR::DGEList(counts, samples = samples)
  y$samples$norm.factors <- ifelse(samples$dose == "hi", 2, 1) * depth / colSums(counts)
  halved <- cf_fit_fold_changes(y, design = ~ batch + dose, contrast = hi)
  given <- stats::setNames(depth, colnames(counts))[12:1]
  exact <- cf_fit_fold_changes(counts, samples, ~ batch + dose, hi, size_factors = given)
  expect_close(median(raw_of(exact) - raw_of(halved), na.rm = TRUE), 1, 0.01)
})

test_that("genes that lack a covariate keep their fold changes", {
  about <- data.frame(gc = c(rep(NA, 20), runif(180)), row.names = rownames(counts))
  expect_message(
    partial <- cf_fit_fold_changes(counts, samples, ~ batch + dose, hi, ~ s(expr) + gc, about),
    "gc is missing in 19 genes"
  )
  expect_close(fitted(partial), fitted(fit), 0.2)
  prior_at <- function(...) as.data.frame(cf_prior(partial, data.frame(expr = 5, gc = 0.3, ...)))
  expect_identical(prior_at(), prior_at(lacks_gc = FALSE))
})

test_that("the volcano and the dispersions are drawn", {
  pdf(NULL)
  on.exit(dev.off())
  drawn <- plot(fit, "volcano", genes = c("g1", "g7"), threshold = 0.5)
  expect_identical(drawn$svalue, as.data.frame(fit, threshold = 0.5)$svalue)
  expect_error(plot(fit, "volcano", genes = "typo"), "No row is named typo")
  expect_close(median(plot(fit, "dispersions")$shrunk), 1 / 25, 0.01)
  expect_silent(plot(fit, "ma", threshold = 1))
  skip_if_not_installed("ggplot2")
  expect_silent(print(ggplot2::autoplot(fit, "volcano", genes = "G1", labels = paste0("G", 1:200))))
  expect_silent(print(ggplot2::autoplot(fit, "dispersions")))
})

test_that("bad input is refused with its cure", {
  refused <- function(message, x = counts, about = samples, design = ~dose, contrast = hi, ...) {
    expect_error(
      cf_fit_fold_changes(x, about, design, contrast, ...), message,
      class = "cfmodel_error"
    )
  }
  refused("t\\(counts\\)", t(counts))
  refused("CPM", 1e6 * proportions(counts, 2))
  refused("logged", log2(counts + 1))
  refused("never negative", counts - 1)
  refused("Drop that gene", replace(counts, 3, NA))
  refused("row names", data.frame(id = rownames(counts), counts))
  refused("s1", about = samples[-1, ])
  refused("confounded", about = transform(samples, twin = dose), design = ~ dose + twin)
  refused("no replicates", design = ~ batch * geno * dose)
  refused("The levels are 'lo', 'hi'", contrast = c("dose", "high", "lo"))
  refused("dose_hi_vs_lo", contrast = "typo")
  refused("which the samples lack", design = ~ dose + typo)
  refused("size_factors", size_factors = 1:3)
  numbered <- transform(samples, batch = as.integer(batch))
  expect_warning(cf_fit_fold_changes(counts, numbered, ~ batch + dose, hi), "factor\\(batch\\)")
})

test_that("a model matrix is matched to the samples by name, and an offset is not dropped", {
  design <- model.matrix(~ batch + dose, samples)
  shuffled <- cf_fit_fold_changes(counts, design = design[c(5:12, 1:4), ], contrast = "dosehi")
  expect_close(fitted(shuffled)[-7], fitted(fit)[-7], 1e-6)
  expect_error(cf_fit_fold_changes(counts, samples, ~ dose + offset(age), hi), "no offset")
  expect_error(cf_fit_fold_changes(counts, samples, ~ dose + (1 | batch), hi), "add up each batch")
})

test_that("a design is coded as by model.matrix(), whatever functions it calls", {
  about <- transform(samples, old = age > 40, day = as.Date("2020-01-01") + 12:1)
  about$`my batch` <- about$batch
  designs <- c(
    ~ splines::ns(age, 2) * dose, ~ 0 + geno + geno:dose, ~ old + `my batch`, ~ geno / age + day,
    ~ relevel(batch, "r") + dose:old + dose, ~ (geno + dose + old)^2 - geno:old
  )
  for (design in designs) {
    expected <- model.matrix(design, about)
    last <- ncol(expected)
    found <- design_and_contrast(design, colnames(expected)[last], about, counts)
    expect_close(found[[1]], expected)
    expect_identical(found[[2]], as.numeric(seq_len(last) == last))
  }
})

test_that("the design gets Python's checks", {
  mistyped <- transform(samples, dose = replace(as.character(dose), 12, "Hi"))
  expect_warning(design_and_contrast(~dose, hi, mistyped, counts), class = "cfmodel_warning")
  worded <- transform(samples, age = c("90+", rep(c(20:22, 30, 31), length.out = 11)))
  expect_warning(design_and_contrast(~ age + dose, hi, worded, counts), "90\\+")
  numbered <- transform(samples, run = c("3", rep(1:2, length.out = 11)))
  expect_warning(design_and_contrast(~ run + dose, hi, numbered, counts), "numbers as text")
  numbered$run <- factor(numbered$run)
  expect_silent(design_and_contrast(~ run + dose, c("run", "2", "1"), numbered, counts))
  nested <- transform(samples, batch = replace(batch, geno == "ko" & batch == "r", "q"))
  found <- design_and_contrast(~ geno + geno:batch + dose, hi, nested, counts)
  expect_identical(dim(found[[1]]), c(12L, 6L))
})

test_that("changes that go one way are pointed out", {
  set.seed(1)
  change <- rexp(600) * (runif(600) < 0.3)
  means <- 2^(runif(600, 6, 11) + outer(change, samples$dose == "hi"))
  raised <- matrix(rnbinom(length(means), mu = means, size = 25), 600)
  refit <- function(...) cf_fit_fold_changes(raised, samples, ~dose, hi, ...)
  expect_warning(refit(), "Most genes have a log2 fold change near -0.[12]")
  expect_no_warning(refit(null = -0.17))
  expect_no_warning(refit(size_factors = rep(1, 12)))
  table <- data.frame(baseMean = 1:600, log2FoldChange = rnorm(600, change - 0.3, 0.2), lfcSE = 0.2)
  expect_warning(cf_shrink(table), "Most genes have a log2 fold change near -0.[23]")
})
