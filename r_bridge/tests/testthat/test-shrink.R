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

test_that("the result is a DESeqResults with Python's numbers and the NA rows in place", {
  expect_s4_class(shrunken, "DESeqResults")
  expect_identical(rownames(shrunken), rownames(raw))
  expect_named(shrunken, c("baseMean", "log2FoldChange", "lfcSE", "pvalue", "padj", "svalue"))
  expect_identical(shrunken$padj, raw$padj)
  expect_true(all(is.na(shrunken$log2FoldChange[c(3, 100)])))
  python <- function(...) {
    python_answer("log2FoldChange ~ s(log(baseMean)) | lfcSE**2", as.data.frame(raw), ...)
  }
  changed <- as.data.frame(shrunken)[c("log2FoldChange", "lfcSE", "svalue")]
  expect_close(changed, python()[c("mean", "mean_se", "svalue")], 1e-8)
  large <- cf_shrink(raw, lfcThreshold = 1)
  expect_close(large$svalue, python(result = "fit.get_prediction().svalue(1)"), 1e-8)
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
  expect_identical(cf_shrink(dds, coef = "condition_B_vs_A")$svalue, shrunken$svalue)
  expect_identical(cf_shrink(dds, coef = 2)$svalue, shrunken$svalue)
  expect_identical(cf_shrink(dds, res = raw)$svalue, shrunken$svalue)
  contrast <- c("condition", "C", "B")
  expect_identical(
    cf_shrink(dds, contrast = contrast, center = 0)$svalue,
    cf_shrink(DESeq2::results(dds, contrast = contrast), center = 0)$svalue
  )
})

test_that("covariates come from rowData, or from data by gene name", {
  expected <- cf_shrink(dds, ~ expr + gc, coef = 2)$log2FoldChange
  genes <- data.frame(gc = S4Vectors::mcols(dds)$gc, row.names = rownames(dds))
  shuffled <- genes[300:1, , drop = FALSE]
  expect_identical(cf_shrink(raw, ~ expr + gc, data = shuffled)$log2FoldChange, expected)
  expect_identical(cf_shrink(raw, ~ expr + gc, data = as.list(genes))$log2FoldChange, expected)
  expect_error(cf_shrink(raw, ~gc, data = genes[-1, , drop = FALSE]), "lack row 'gene1'")
  expect_error(cf_shrink(raw, ~gc, data = data.frame(gc = 1:7)), "one row for each gene")
  genes$gc[1] <- NA
  expect_warning(cf_shrink(raw, ~gc, data = genes), "missing in row 'gene1'")
})

test_that("misuse is refused", {
  expect_error(cf_shrink(shrunken), "shrunken already")
  normal <- DESeq2::lfcShrink(dds, coef = 2, type = "normal", quiet = TRUE)
  expect_error(cf_shrink(normal), "shrunken already")
  expect_error(cf_shrink(dds), "either coef or contrast")
  expect_error(cf_shrink(dds, coef = 9), "condition_B_vs_A")
  expect_error(cf_shrink(unfitted, coef = 2), "Run DESeq")
  expect_error(cf_shrink(raw, coef = 2), "go with a DESeqDataSet")
  expect_error(cf_shrink(as.data.frame(raw)), "use cfmodel")
  expect_error(cf_shrink(raw, y ~ expr), "covariates alone")
  expect_error(cf_shrink(raw, ~ s(pvalue)), "fitted to the noise")
  expect_error(cf_shrink(raw, lfcThreshold = -1), "0 or more")
})
