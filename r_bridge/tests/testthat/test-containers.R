for (name in c("DESeq2", "edgeR", "SingleCellExperiment", "tximport")) skip_if_not_installed(name)

# Each gene has a short and a long transcript. Thirty switch to the long one, and none changes.
set.seed(1)
samples <- data.frame(group = gl(2, 3, labels = c("a", "b")), row.names = paste0("s", 1:6))
level <- 2^runif(150, 6, 10)
transcripts <- data.frame(name = paste0("t", 1:300), gene = sprintf("g%03d", 1:150))
files <- vapply(rownames(samples), function(sample) {
  long <- ifelse(1:150 <= 30 & samples[sample, "group"] == "b", 0.95, 0.05)
  lengths <- rep(c(1000, 4000), each = 150)
  molecules <- level * rgamma(150, 50, 50) * c(1 - long, long) * runif(1, 0.7, 1.4)
  reads <- rpois(300, molecules * lengths / 1000) + round(runif(300), 2)
  file <- tempfile()
  write.table(file = file, sep = "\t", quote = FALSE, row.names = FALSE, data.frame(
    Name = transcripts$name, Length = lengths, EffectiveLength = lengths,
    TPM = 1e6 * proportions(reads / lengths), NumReads = reads
  ))
  file
}, "")
import <- function(...) {
  suppressMessages(tximport::tximport(
    files, "salmon",
    tx2gene = transcripts, dropInfReps = TRUE, importer = utils::read.delim, ...
  ))
}
txi <- import()
counts <- round(txi$counts)
b_over_a <- c("group", "b", "a")

fit_of <- function(x, ...) cf_fit_fold_changes(x, samples, ~group, b_over_a, ~1, ...)
raw_of <- function(fit) fitted(fit) + residuals(fit)

# The fit is the one with the owner's factors, and its summary names their source.
expect_normalised <- function(fit, factors, source) {
  theirs <- suppressWarnings(fit_of(counts, size_factors = factors))
  testthat::expect_lt(max(abs(raw_of(fit) - raw_of(theirs))), 1e-5)
  testthat::expect_output(print(summary(fit)), gsub(" ", "\\s+", source, fixed = TRUE))
}

test_that("tximport's and tximeta's lengths are used as DESeq2 uses them", {
  dds <- suppressMessages(DESeq2::DESeqDataSetFromTximport(txi, samples, ~group))
  estimated <- suppressMessages(DESeq2::estimateSizeFactors(dds))
  factors <- DESeq2::normalizationFactors(estimated)
  from_tximeta <- SummarizedExperiment::SummarizedExperiment(
    txi[c("counts", "abundance", "length")],
    metadata = list(tximetaInfo = list(), countsFromAbundance = "no")
  )
  for (x in list(txi, dds, from_tximeta)) {
    expect_normalised(fit <- fit_of(x), factors, "median of ratios, with transcript lengths")
  }
  expect_lt(max(abs(fitted(fit))), 0.3)
  expect_normalised(fit_of(estimated), factors, "DESeq2's normalisation factors")

  DESeq2::sizeFactors(dds) <- 1:6 # DESeq() then leaves the lengths out
  expect_normalised(suppressWarnings(fit_of(dds)), 1:6, "DESeq2's size factors")

  scaled <- import(countsFromAbundance = "lengthScaledTPM")
  expect_identical(fitted(fit_of(scaled)), fitted(fit_of(scaled$counts)))
  S4Vectors::metadata(from_tximeta) <- list()
  expect_match(capture_warnings(fit_of(from_tximeta)), "length is not used", all = FALSE)
  txi$length[150, 1] <- 0
  expect_warning(fit_of(txi), "zero or missing in gene 'g150'")
})

test_that("controls give the size factors, beside any lengths", {
  dds <- suppressMessages(DESeq2::DESeqDataSetFromTximport(txi, samples, ~group))
  dds <- suppressMessages(DESeq2::estimateSizeFactors(dds, controlGenes = 21:120))
  named <- fit_of(txi, controls = rownames(counts)[120:21])
  expect_normalised(named, DESeq2::normalizationFactors(dds), "100 controls")
  mask <- 1:150 %in% 21:120
  for (controls in list(21:120, mask, rev(setNames(mask, rownames(counts))))) {
    expect_identical(fitted(fit_of(txi, controls = controls)), fitted(named))
  }
  expect_error(fit_of(counts, controls = "typo"), "'typo'", class = "cfmodel_data_error")
  expect_error(fit_of(counts, controls = 151), "names or positions")
  expect_error(fit_of(counts, controls = 1:9, size_factors = 1:6), "them or size_factors")
})

test_that("a DGEList and its fit have edgeR's offsets", {
  y <- edgeR::DGEList(counts, lib.size = rep(c(4e6, 1e6), each = 3))
  expect_normalised(fit_of(y), exp(edgeR::getOffset(y)) / 2e6, "edgeR's library sizes")

  y <- edgeR::DGEList(counts)
  expect_match(capture_warnings(fit_of(y))[1], "only the samples' totals.*calcNormFactors")

  prior <- log(txi$length) - rowMeans(log(txi$length))
  y$samples$norm.factors <- colSums(counts / exp(prior)) / colSums(counts)
  offset <- t(t(prior) + edgeR::getOffset(y))
  factors <- exp(offset - rowMeans(offset))
  y$offset.prior <- prior # as from DGEListFromTximport() in edgeR 4.10
  expect_normalised(fit_of(y), factors, "effective library sizes, with transcript lengths")
  y$offset <- offset
  expect_normalised(fit_of(y), factors, "edgeR's offsets")
  fitted <- edgeR::glmFit(y, model.matrix(~group, samples), dispersion = 0.02)
  expect_normalised(cf_shrink(fitted, ~1, 2, returnList = TRUE)$fit, factors, "edgeR's offsets")
})

test_that("a SingleCellExperiment gives its sparse counts and its size factors", {
  cells <- SingleCellExperiment::SingleCellExperiment(
    list(logcounts = log1p(counts), counts = Matrix::Matrix(counts, sparse = TRUE))
  )
  sizes <- DESeq2::estimateSizeFactorsForMatrix(counts[-(1:30), ])
  SingleCellExperiment::sizeFactors(cells) <- sizes
  expect_normalised(fit_of(cells), sizes, "SingleCellExperiment's size factors")
})

test_that("containers of logged values, and factors that are logs, are pointed out", {
  expect_error(fit_of(limma::voom(counts)), "holds logged values", class = "cfmodel_data_error")
  deep <- t(t(counts[-(1:30), ]) * c(1, 1, 1, 3, 3, 3))
  expect_match(capture_warnings(fit_of(deep, size_factors = log(colSums(deep))))[1], "exp\\(\\)")
})
