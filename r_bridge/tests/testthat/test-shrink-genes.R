skip_if_not_installed("DESeq2")

# Groups A and B have six samples each, so DESeq2 flags their outliers. It replaces those of C.
set.seed(1)
group <- factor(rep(c("A", "B", "C"), c(6, 6, 7)))
level <- 2^runif(400, 3, 11) * 2^outer(rnorm(400) * (runif(400) < 0.3), group == "B")
counts <- matrix(rnbinom(length(level), mu = level, size = 20), nrow(level))
spiked <- 1:5
patchy <- 6:11 # reads in two samples of B
elsewhere <- 12:21 # reads in three samples of C
switched_on <- 22
emptied <- 23
counts[spiked, ] <- rpois(5 * 19, 100)
counts[spiked, 12] <- 10000
counts[c(patchy, elsewhere, switched_on, emptied), ] <- 0
counts[patchy, 7:8] <- round(runif(12, 600, 900))
counts[elsewhere, 13:15] <- round(runif(30, 600, 2000))
counts[switched_on, 7:12] <- rpois(6, 5000)
counts[emptied, 19] <- 900
storage.mode(counts) <- "integer"
dds <- DESeq2::DESeqDataSetFromMatrix(counts, data.frame(group), ~group)
dds <- suppressMessages(DESeq2::DESeq(dds, quiet = TRUE))
raw <- DESeq2::results(dds, name = "group_B_vs_A")
shrunken <- cf_shrink(dds, 2)

test_that("count outliers are not called, and do not count toward other genes' s-values", {
  expect_true(all(is.na(raw$pvalue[spiked])))
  expect_identical(is.na(shrunken$svalue), is.na(raw$pvalue) | raw$baseMean == 0)
  expect_false(anyNA(shrunken$log2FoldChange[spiked]))
  lfsr <- as.data.frame(DESeq2::priorInfo(shrunken)$fit)$lfsr[!is.na(shrunken$svalue)]
  expect_close(stats::na.omit(shrunken$svalue), sapply(lfsr, function(x) mean(lfsr[lfsr <= x])))
  expect_identical(as.data.frame(DESeq2::priorInfo(shrunken)$fit)$svalue, shrunken$svalue)
  expect_gt(min(cf_shrink(dds, 2, cooksCutoff = FALSE)$svalue[spiked]), 0.05)
})

test_that("a runaway fold change is estimated again from the counts", {
  expect_gt(min(raw$log2FoldChange[patchy]), 20)
  expect_lt(max(shrunken$log2FoldChange[patchy]), 12)
  expect_gt(shrunken$log2FoldChange[switched_on], 12)
  expect_lt(shrunken$svalue[switched_on], 1e-7) # the dispersion may be far larger than it seems
  shrunken <- cf_shrink(dds, 2, counts = FALSE)
  expect_lt(max(shrunken$log2FoldChange[patchy]), 12)
  expect_gt(min(shrunken$svalue[patchy]), 0.005)
  expect_close(shrunken$log2FoldChange[switched_on], raw$log2FoldChange[switched_on], 0.5)
  expect_lt(shrunken$svalue[switched_on], 1e-10)
  reversed <- cf_shrink(dds, res = DESeq2::results(dds, contrast = c(0, -1, 0)), counts = FALSE)
  expect_close(reversed$log2FoldChange[patchy], -shrunken$log2FoldChange[patchy], 0.2)
})

test_that("a fold change between two empty groups is not called", {
  expect_gt(max(abs(raw$stat[elsewhere])), 3)
  expect_lt(max(abs(shrunken$log2FoldChange[elsewhere])), 1)
})

test_that("without the counts, a runaway fold change is cut, withheld and named", {
  expect_warning(alone <- cf_shrink(raw), "genes \\(6, 7, 8", class = "cfmodel_warning")
  expect_lt(max(alone$log2FoldChange[patchy]), 12)
  expect_true(all(is.na(alone$svalue[patchy])))
  expect_lt(alone$svalue[switched_on], 1e-10)
  raw$log2FoldChange[100] <- 1
  expect_warning(expect_warning(cf_shrink(dds, res = raw), "as a table"), "what the reads allow")
})

test_that("a gene left with no reads after outlier replacement passes quietly", {
  expect_identical(c(raw$baseMean[emptied], raw$lfcSE[emptied]), c(0, 0))
  expect_true(is.na(expect_silent(cf_shrink(dds, 2))$log2FoldChange[emptied]))
  expect_silent(cfmodel(log2FoldChange ~ s(log(baseMean)) | lfcSE^2, raw[-(1:22), ], null = 0))
})

test_that("an experiment with nothing to find passes quietly", {
  raw$log2FoldChange <- raw$lfcSE * rnorm(400, 0, 0.7) # as among DESeq2's low counts
  expect_gt(min(expect_silent(cf_shrink(raw))$svalue, na.rm = TRUE), 0.05)
})

test_that("samples that were sorted or dropped after DESeq() do not get another's design", {
  colnames(counts) <- paste0("s", 1:19)
  named <- DESeq2::DESeqDataSetFromMatrix(counts, data.frame(group), ~group)
  named <- suppressMessages(DESeq2::DESeq(named, quiet = TRUE))
  sorted <- cf_shrink(named[, 19:1], 2)
  expect_close(sorted$log2FoldChange[-emptied], shrunken$log2FoldChange[-emptied], 1e-4)
  for (changed in list(named[-patchy, 1:12], dds[-patchy, 19:1])) {
    warned <- capture_warnings(as_table <- cf_shrink(changed, 2))
    expect_match(warned, "again after changing the samples", all = FALSE)
    expect_gt(cor(tail(as_table$log2FoldChange, 300), tail(shrunken$log2FoldChange, 300)), 0.95)
  }
})

test_that("replaced counts are used only if they gave the latest fit", {
  raised <- 30:34
  counts[raised, 19] <- 50L * counts[raised, 19]
  first <- DESeq2::DESeqDataSetFromMatrix(counts[-(6:23), ], data.frame(group), ~group)
  first <- suppressMessages(DESeq2::DESeq(first, quiet = TRUE))
  again <- suppressMessages(DESeq2::DESeq(first, minReplicatesForReplace = Inf, quiet = TRUE))
  mean_count <- function(dds) exp(deseq2_genes(list(dds = dds, coef = 3), NULL, TRUE)$own$expr)
  expect_gt(min((mean_count(again) / mean_count(first))[raised - 18]), 2)
  for (dds in list(first, again)) {
    expect_close(mean_count(dds), S4Vectors::mcols(dds)$baseMean, 1e-6)
  }
})
