# DESeq2's results and data set, taken apart. Python judges the genes, as it does for cf.shrink.

deseq2_genes <- function(asked, threshold, counts) {
  results <- raw_results(asked)
  table <- read_table(results)
  known <- c("baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "svalue")
  genes <- ask_about_genes(
    "deseq2_estimates", table$row_names,
    columns = lapply(table$columns[intersect(known, names(results))], encode_numbers),
    unshrunken = described_as(results, "MLE"), counts = counts && !is.null(asked$dds),
    data_set = if (!is.null(asked$dds)) encode_data_set(asked)
  )
  c(genes, list(
    results = at_threshold(results, asked, threshold), threshold = threshold %||% 0,
    annotation = if (!is.null(asked$dds)) read_table(S4Vectors::mcols(asked$dds))$columns,
    estimate = "log2FoldChange"
  ))
}

# What DESeq2 fitted, or NULL if the data set has changed since.
encode_data_set <- function(asked) {
  dds <- asked$dds
  experiment <- read_experiment(dds)
  experiment$design <- rows_by_sample(attr(dds, "modelMatrix"), colnames(dds))
  if (!gives_fitted_means(experiment$design, dds, experiment$size_factors)) {
    return(NULL)
  }
  if (is.null(asked$res) && !is.null(asked$coef)) {
    names <- DESeq2::resultsNames(dds)
    experiment$contrast <- seq_along(names) == find_places(asked$coef, names)
  }
  c(encode_experiment(experiment), lapply(list(
    replaced = SummarizedExperiment::assays(dds)[["replaceCounts"]],
    coefficients = stats::coef(dds), dispersions = DESeq2::dispersions(dds)
  ), encode_array))
}

# Dropping or sorting samples after DESeq() leaves its model matrix as it was.
gives_fitted_means <- function(design, dds, sizes) {
  means <- SummarizedExperiment::assays(dds)[["mu"]]
  if (NROW(design) != ncol(dds) || is.null(means)) {
    return(NROW(design) == ncol(dds))
  }
  normalised <- t(means) / if (is.matrix(sizes)) t(sizes) else sizes
  gaps <- abs(log2(normalised) - tcrossprod(design, stats::coef(dds)))
  isTRUE(stats::median(colMeans(gaps), na.rm = TRUE) < 1e-3)
}

# The results, with p-values that test the threshold which the s-values will use.
at_threshold <- function(results, asked, threshold) {
  tested <- if (!is.data.frame(results)) S4Vectors::metadata(results)$lfcThreshold
  tested <- tested %||% 0
  if (is.null(threshold) && tested > 0) {
    caution(
      "untested_threshold",
      "These p-values test a threshold of ", tested, ", but the s-values have none. To give them ",
      "one, pass lfcThreshold = ", tested, "."
    )
  }
  if (is.null(threshold) || threshold %in% c(0, tested) || !"pvalue" %in% names(results)) {
    return(results)
  }
  if (is.null(asked$res)) {
    return(named_results(asked, lfcThreshold = threshold, test = "Wald"))
  }
  wald <- threshold_pvalues(results, threshold, asked$dds)
  results$pvalue <- replace(wald, is.na(results$pvalue), NA)
  if ("padj" %in% names(results)) {
    results$padj <- stats::p.adjust(replace(wald, is.na(results$padj), NA), "BH")
  }
  results
}

# DESeq2 1.44 took up the exact test. The older one, which is cautious, serves a plain table too.
threshold_pvalues <- function(results, threshold, dds) {
  below <- function(edge) stats::pnorm(edge, abs(results$log2FoldChange), results$lfcSE)
  version <- if (!is.data.frame(results)) DESeq2::priorInfo(results)$version
  version <- version %||% if (!is.null(dds)) S4Vectors::metadata(dds)$version
  exact <- isTRUE(version >= "1.44")
  if (exact) below(threshold) + below(-threshold) else pmin(2 * below(threshold), 1)
}

deseq2_covariance <- function(dds) {
  assays <- SummarizedExperiment::assays(dds)
  design <- rows_by_sample(attr(dds, "modelMatrix"), colnames(dds))
  if (is.null(assays[["mu"]]) || NROW(design) != ncol(dds)) {
    refuse("data", "The data set has lost its fitted means. Run DESeq() on it again.")
  }
  parts <- list(
    design = design, means = assays[["mu"]], dispersions = DESeq2::dispersions(dds),
    weights = assays[["weights"]] %||% 1
  )
  reply <- ask_python("deseq2_covariance", list(arrays = lapply(parts, encode_array)))
  matrix(reply, ncol(design), dimnames = rep(list(DESeq2::resultsNames(dds)), 2))
}

# A dispersion is an estimate, on the residual degrees of freedom and those that its prior is worth.
wald_df <- function(dds) {
  design <- attr(dds, "modelMatrix")
  spread <- attr(DESeq2::dispersionFunction(dds), "dispPriorVar") %||% Inf
  gap <- function(log_df) trigamma(exp(log_df) / 2) - min(max(spread, 0.01), 100)
  max(nrow(design) - ncol(design), 0) + exp(stats::uniroot(gap, c(-5, 10))$root)
}
