skip_if_not_installed("DESeq2")

set.seed(1)
dds <- DESeq2::makeExampleDESeqDataSet(n = 300, m = 9, betaSD = 1)
dds$condition <- factor(rep(c("A", "C", "B"), c(4, 2, 3)))
DESeq2::counts(dds)[c(3, 100), ] <- 0L
S4Vectors::mcols(dds)$gc <- runif(300)
unfitted <- dds
dds <- DESeq2::DESeq(dds, quiet = TRUE)
raw <- DESeq2::results(dds, name = "condition_B_vs_A")
shrunken <- cf_shrink(raw)
from_counts <- cf_shrink(dds, coef = "condition_B_vs_A")

test_that("the result is a DESeqResults with Python's numbers and the NA rows in place", {
  expect_s4_class(shrunken, "DESeqResults")
  expect_identical(rownames(shrunken), rownames(raw))
  expect_named(shrunken, c("baseMean", "log2FoldChange", "lfcSE", "pvalue", "padj", "svalue"))
  expect_identical(shrunken$padj, raw$padj)
  expect_true(all(is.na(shrunken$log2FoldChange[c(3, 100)])))
  python <- function(result) {
    python_answer("log2FoldChange ~ 1 | lfcSE**2", as.data.frame(raw), 'method="mle"', result)
  }
  changed <- c("log2FoldChange", "lfcSE", "svalue")
  expect_close(as.data.frame(shrunken)[changed], python("cf.shrink(data)")[changed], 1e-8)
  large <- cf_shrink(raw, lfcThreshold = 1)
  expect_close(large$svalue, python("cf.shrink(data, lfc_threshold=1)")$svalue, 1e-8)
  expect_identical(S4Vectors::metadata(large)$lfcThreshold, 1)
})

test_that("shrinkage brings the estimates nearer the simulated truth", {
  error <- function(x) mean((x$log2FoldChange - S4Vectors::mcols(dds)$trueBeta)^2, na.rm = TRUE)
  expect_lt(error(shrunken), error(raw))
})

test_that("DESeq2's own methods take the result", {
  pdf(NULL)
  on.exit(dev.off())
  expect_message(DESeq2::plotMA(shrunken), "s-values")
  drawn <- suppressMessages(DESeq2::plotMA(shrunken, returnData = TRUE, alpha = 0.01))
  expect_identical(drawn$lfc, shrunken$log2FoldChange)
  expect_identical(which(drawn$isDE), which(shrunken$svalue < 0.01))
  expect_output(DESeq2::summary(shrunken), "s-value")
  expect_output(methods::show(shrunken), "(MMSE): condition B vs A", fixed = TRUE)
  expect_null(cf_shrink(raw, svalue = FALSE)$svalue)
  expect_close(predict(DESeq2::priorInfo(shrunken)$fit), shrunken$log2FoldChange)
})

test_that("a data set takes a coefficient, any contrast, or results", {
  expect_identical(cf_shrink(dds, res = raw)$svalue, from_counts$svalue)
  expect_identical(cf_shrink(dds, 2, counts = FALSE)$svalue, shrunken$svalue)
  by_line <- cf_shrink(dds, 2, method = "linear")
  expect_identical(by_line$lfcSE, cf_shrink(raw, method = "linear")$lfcSE)
  contrast <- c("condition", "C", "B")
  direct <- cf_fit_fold_changes(unfitted, contrast = contrast)
  expect_close(cf_shrink(dds, contrast = contrast)$log2FoldChange, fitted(direct), 1e-6)
  expect_identical(
    cf_shrink(dds, contrast = contrast, center = 0, counts = FALSE)$svalue,
    cf_shrink(DESeq2::results(dds, contrast = contrast), center = 0)$svalue
  )
})

test_that("null = 0 is the default, unless the call chooses another prior", {
  expect_same_fit <- function(actual, ...) {
    fit <- cfmodel(log2FoldChange ~ s(log(baseMean)) | lfcSE^2, raw, ...)
    expect_close(actual$log2FoldChange, fitted(fit), 1e-8)
  }
  expect_same_fit(shrunken, null = 0)
  expect_same_fit(cf_shrink(raw, method = "anchored"), null = 0)
  expect_same_fit(cf_shrink(raw, center = 0), center = 0)
  expect_same_fit(cf_shrink(raw, sides = "learn"), null = 0, sides = "learn")
  expect_same_fit(cf_shrink(raw, null = NULL))
  expect_same_fit(cf_shrink(raw, method = "mle"), method = "mle")
})

test_that("the calls of lfcShrink work with the name swapped, as do released ones", {
  calls <- expression(
    cf_shrink(dds, 2), cf_shrink(dds, "condition_B_vs_A", res = raw), cf_shrink(dds = dds, 2),
    cf_shrink(dds = dds, coef = 2, quiet = TRUE, parallel = FALSE, format = "DataFrame"),
    cf_shrink(dds, contrast = c("condition", "B", "A"), res = raw, parallel = TRUE, BPPARAM = NULL),
    cf_shrink(x = dds, ~ s(expr), 2)
  )
  for (call in calls) {
    expect_identical(eval(call)$svalue, from_counts$svalue, label = deparse1(call))
  }
  expect_identical(cf_shrink(res = raw)$svalue, cf_shrink(raw, "~ s(expr)")$svalue)
  expect_named(from_counts, names(shrunken))
  by_value <- do.call(cf_shrink, list(dds, coef = 2, returnList = TRUE))$fit$call
  expect_identical(by_value, quote(cf_shrink(x = x, coef = 2, returnList = TRUE)))
  expect_error(cf_shrink(dds, 2, type = "apeglm"), "Leave type out", class = "cfmodel_option_error")
  expect_error(cf_shrink(dds, 2, apeMethod = "nbinomC"), "Leave apeMethod out")
  expect_error(cf_shrink(dds, 2, coef = 3), "one coef")
  expect_error(cf_shrink(dds, raw), "res = res")
  expect_error(cf_shrink(dds, 2, quiet = "yes"), "quiet must be TRUE or FALSE")
})

test_that("format, saveCols and returnList shape the result as in lfcShrink", {
  both <- cf_shrink(dds, 2, saveCols = "gc", returnList = TRUE)
  expect_s3_class(both$fit, "cfmodel")
  expect_s4_class(both$res, "DESeqResults")
  expect_identical(DESeq2::priorInfo(both$res)$type, "cfmodel")
  expect_identical(both$res$gc, S4Vectors::mcols(dds)$gc)
  ranges <- cf_shrink(dds, 2, format = "GRanges", saveCols = "gc")
  expect_identical(as.character(ranges), as.character(DESeq2::results(dds, format = "GRanges")))
  expect_identical(as.list(S4Vectors::mcols(ranges)), as.list(both$res))

  exons <- dds
  S4Vectors::mcols(ranges) <- NULL
  exon_ranges <- methods::as(ranges, "GRangesList")
  S4Vectors::mcols(exon_ranges) <- S4Vectors::mcols(dds)
  SummarizedExperiment::rowRanges(exons) <- exon_ranges
  expect_s4_class(cf_shrink(exons, 2, format = "GRangesList"), "GRangesList")
  expect_s4_class(expect_silent(cf_shrink(exons, 2, format = "GRanges", quiet = TRUE)), "GRanges")
  expect_error(cf_shrink(raw, format = "GRanges"), "res = res")
  expect_error(cf_shrink(dds, 2, saveCols = "typo"), "saveCols must be")
})

test_that("res must hold the comparison that coef or contrast names", {
  expect_error(cf_shrink(dds, coef = "condition_C_vs_A", res = raw), "another comparison")
  expect_error(cf_shrink(dds, contrast = c("condition", "A", "B"), res = raw), "another comparison")
  expect_error(cf_shrink(dds, coef = "typo", res = raw), "condition_B_vs_A")
})

test_that("nothing is shrunken twice", {
  with_prior <- DESeq2::nbinomWaldTest(dds, betaPrior = TRUE, quiet = TRUE)
  contrast <- c("condition", "B", "A")
  normal <- DESeq2::lfcShrink(dds, coef = 2, type = "normal", quiet = TRUE)
  undescribed <- function(x) DESeq2::DESeqResults(S4Vectors::DataFrame(as.data.frame(x)))
  expect_error(cf_shrink(with_prior, contrast = contrast), "shrunken already")
  its_results <- DESeq2::results(with_prior, contrast)
  for (twice in list(its_results, shrunken, normal, undescribed(normal))) {
    expect_error(cf_shrink(twice), "shrunken already")
  }
  expect_identical(cf_shrink(undescribed(raw))$svalue, shrunken$svalue)
})

test_that("covariates come from rowData, or from data by gene name", {
  expected <- cf_shrink(dds, ~ expr + gc, coef = 2, counts = FALSE)$log2FoldChange
  genes <- data.frame(gc = S4Vectors::mcols(dds)$gc, row.names = rownames(dds))
  shuffled <- genes[300:1, , drop = FALSE]
  expect_identical(cf_shrink(raw, ~ expr + gc, data = shuffled)$log2FoldChange, expected)
  expect_identical(cf_shrink(raw, ~ expr + gc, data = as.list(genes))$log2FoldChange, expected)
  expect_error(cf_shrink(raw, ~gc, data = genes[-1, , drop = FALSE]), "lacks gene 'gene1'")
  expect_error(cf_shrink(raw, ~gc, data = data.frame(gc = 1:7)), "one row for each gene")
  genes$gc[1] <- NA
  expect_message(partial <- cf_shrink(raw, ~ s(expr) + gc, data = genes), "missing in gene 'gene1'")
  known <- sort(genes$gc[raw$baseMean > 0])
  typical <- list(gc = replace(genes$gc, 1, known[length(known) %/% 2 + 1]))
  expect_close(partial$svalue, cf_shrink(raw, ~ s(expr) + gc, data = typical)$svalue)
  expect_silent(cf_shrink(dds, ~gc, 2, data = genes, quiet = TRUE))
})

test_that("the data set's normalisation matrix and weights are used", {
  sizes <- matrix(DESeq2::sizeFactors(dds), 300, 9, byrow = TRUE)
  sizes[1:20, dds$condition == "B"] <- sizes[1:20, dds$condition == "B"] / 16
  DESeq2::normalizationFactors(unfitted) <- sizes
  moved <- cf_shrink(DESeq2::DESeq(unfitted, quiet = TRUE), 2)$log2FoldChange
  expect_close(median((moved - from_counts$log2FoldChange)[1:20], na.rm = TRUE), 4, 0.7)

  weighted <- function(spoilt) {
    DESeq2::counts(dds)[, 9] <- spoilt
    SummarizedExperiment::assay(dds, "weights", FALSE) <- cbind(matrix(1, 300, 8), 0)
    cf_shrink(DESeq2::nbinomWaldTest(dds, quiet = TRUE), ~1, 2)$log2FoldChange
  }
  last <- DESeq2::counts(dds)[, 9]
  expect_close(weighted(3L * last), weighted(last), 0.01)
})

test_that("intervals and thresholds agree between the table and its fit", {
  out <- cf_shrink(dds, 2, lfcThreshold = 1, intervals = TRUE)
  table <- as.data.frame(DESeq2::priorInfo(out)$fit)
  columns <- c(lower = "mean_ci_lower", upper = "mean_ci_upper", svalue = "svalue")
  expect_close(as.data.frame(out)[names(columns)], table[columns])
  expect_true(all(out$lfsr >= out$svalue - 1e-12, na.rm = TRUE))
  tested <- DESeq2::results(dds, name = "condition_B_vs_A", lfcThreshold = 1)
  expect_identical(out$padj, tested$padj)
  expect_true(all(cf_shrink(raw, lfcThreshold = 1)$pvalue >= tested$pvalue - 1e-12, na.rm = TRUE))
  expect_warning(cf_shrink(tested), "pass lfcThreshold = 1")
})

test_that("a threshold's p-values are those of the DESeq2 that made the results", {
  at <- function(version) {
    DESeq2::priorInfo(raw)$version <- package_version(version)
    cf_shrink(raw, lfcThreshold = 1, method = "mle")$pvalue[!is.na(raw$pvalue)]
  }
  tested <- raw[!is.na(raw$pvalue), ]
  square <- (tested$log2FoldChange / tested$lfcSE)^2
  expect_close(at("1.44.0"), 1 - pchisq(square, 1, ncp = 1 / tested$lfcSE^2), 1e-8)
  expect_close(at("1.42.1"), pmin(1, 2 * pnorm(sqrt(square), 1 / tested$lfcSE, 1, FALSE)))
})

test_that("the settings of results() reach it, or are said not to", {
  expect_identical(S4Vectors::metadata(cf_shrink(dds, 2, alpha = 0.01))$alpha, 0.01)
  expect_message(cf_shrink(raw, cooksCutoff = FALSE), "cooksCutoff has no effect")
})

test_that("a saved table is shrunken as the results are, even when it is turned round", {
  saved <- as.data.frame(raw)
  expect_identical(cf_shrink(saved), as.data.frame(shrunken))
  expect_error(cf_shrink(cf_shrink(saved)), "shrunken already")
  saved$log2FoldChange <- -saved$log2FoldChange
  expect_close(cf_shrink(saved)$log2FoldChange, -shrunken$log2FoldChange, 1e-6)
  expect_close(cf_shrink(dds, res = saved)$log2FoldChange, -from_counts$log2FoldChange, 1e-3)
})

test_that("misuse is refused", {
  expect_error(cf_shrink(dds), "either coef or contrast")
  expect_error(cf_shrink(dds, coef = 9), "condition_B_vs_A")
  expect_error(cf_shrink(unfitted, coef = 2), "Run DESeq")
  expect_error(cf_shrink(raw, coef = 2), "go with a DESeqDataSet")
  expect_error(cf_shrink(as.data.frame(raw)[-1]), "use cfmodel")
  expect_error(cf_shrink(dds, 2, controls = 1:9), "cf_fit_fold_changes")
  expect_error(cf_shrink(raw, y ~ expr), "covariates alone")
  expect_error(cf_shrink(raw, ~ s(pvalue)), "fitted to the noise")
  expect_error(cf_shrink(raw, lfcThreshold = -1), "0 or more")
})
