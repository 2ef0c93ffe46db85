# DESeq2's results as genes to shrink. Python judges empty genes, count outliers and runaway fold
# changes, as it does for cf.shrink.

ask_about_genes <- function(action, columns) {
  ask_python(action, list(variables = list(), columns = lapply(columns, encode_numbers)))
}

# The table to return; the fit's own columns, and any likelihoods; the genes that have an estimate,
# and those that get no s-value.
deseq2_genes <- function(asked, threshold, counts) {
  results <- raw_results(asked)
  table <- read_table(results)
  known <- c("baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "svalue")
  verdict <- ask_about_genes("deseq2_read", table$columns[intersect(known, names(results))])
  if (verdict$shrunken && !described_as(results, "MLE")) {
    refuse_shrunken()
  }
  expr <- log(replace(results$baseMean, results$baseMean == 0, NA))
  genes <- list(
    results = at_threshold(results, asked, threshold), names = table$row_names, size = table$size,
    own = list(log2FoldChange = verdict$estimate, lfcSE = results$lfcSE, expr = expr),
    read = !is.na(verdict$estimate + results$lfcSE), withheld = verdict$outlier == 1,
    threshold = threshold %||% 0, estimate = "log2FoldChange"
  )
  experiment <- NULL
  if (!is.null(asked$dds)) {
    genes$annotation <- read_table(S4Vectors::mcols(asked$dds))$columns
    experiment <- if (counts || any(verdict$large == 1)) deseq2_experiment(asked, results)
    if (counts && !is.null(experiment)) {
      return(with_counts(genes, experiment))
    }
    if (counts) {
      caution(
        "counts_unused",
        "The results do not hold this data set's own fold changes, so they are shrunken as a ",
        "table, without the counts. Leave res as results() returns it, run DESeq() again after ",
        "changing the samples, or pass counts = FALSE."
      )
    }
  }
  mend_runaways(genes, verdict, results, experiment, asked$dds)
}

with_counts <- function(genes, experiment) {
  found <- count_likelihoods(experiment, check = FALSE)
  genes$own <- found$columns[c("log2FoldChange", "lfcSE", "expr")]
  genes$likelihoods <- found$likelihoods
  genes$read <- !is.na(found$columns$lfcSE)
  genes
}

mend_runaways <- function(genes, verdict, results, experiment, dds) {
  runaway <- verdict$runaway == 1
  large <- verdict$large == 1
  if (any(large) && !is.null(experiment)) {
    rows <- function(values) {
      matrix(values, genes$size, ncol(dds), byrow = is.null(dim(values)))[large, ]
    }
    again <- ask_about_genes("deseq2_refit", list(
      counts = rows(experiment$counts), size_factors = rows(experiment$size_factors),
      weights = rows(experiment$weights %||% 1), dispersions = DESeq2::dispersions(dds)[large],
      design = experiment$design, contrast = experiment$contrast,
      stated = results$log2FoldChange[large], se = results$lfcSE[large]
    ))
    genes$own$log2FoldChange[large] <- again$estimate
    genes$own$lfcSE[large] <- again$se
  } else if (any(runaway)) {
    genes$withheld <- genes$withheld | runaway
    caution(
      "runaway_estimate",
      "The fold change in ", describe_rows(runaway, genes$names), " is beyond what the ",
      "reads allow between groups, as happens when one has none. It was cut to that limit, and ",
      "has no s-value. Pass its DESeqDataSet as well, to estimate it from the counts."
    )
  }
  genes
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
  wald <- pmin(2 * stats::pnorm((threshold - abs(results$log2FoldChange)) / results$lfcSE), 1)
  results$pvalue <- replace(wald, is.na(results$pvalue), NA)
  if ("padj" %in% names(results)) {
    results$padj <- stats::p.adjust(replace(wald, is.na(results$padj), NA), "BH")
  }
  results
}

# What DESeq2 fitted, or NULL if the results did not come from this data set.
deseq2_experiment <- function(asked, results) {
  dds <- asked$dds
  names <- DESeq2::resultsNames(dds)
  contrast <- if (is.null(asked$res) && !is.null(asked$coef)) {
    as.numeric(seq_along(names) == find_places(asked$coef, names))
  } else {
    contrast_weights(dds, results$log2FoldChange)
  }
  design <- rows_by_sample(attr(dds, "modelMatrix"), colnames(dds))
  experiment <- read_experiment(dds)
  if (is.null(contrast) || !gives_fitted_means(design, dds, experiment$size_factors)) {
    return(NULL)
  }
  replaced <- SummarizedExperiment::assays(dds)[["replaceCounts"]]
  experiment$counts <- (replaced %||% experiment$counts) * !is.na(results$log2FoldChange)
  experiment$design <- design
  experiment$contrast <- contrast
  experiment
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

# Results do not record their contrast, but every gene's estimate is that sum of its coefficients.
contrast_weights <- function(dds, estimates) {
  if (is.null(attr(dds, "modelMatrix"))) {
    return(NULL)
  }
  coefficients <- stats::coef(dds)
  rows <- which(estimates != 0 & stats::complete.cases(coefficients))
  if (length(rows) <= ncol(coefficients)) {
    return(NULL)
  }
  fit <- stats::lm.fit(coefficients[rows, , drop = FALSE], estimates[rows])
  if (!anyNA(fit$coefficients) && max(abs(fit$residuals)) < 1e-6) round(fit$coefficients, 10)
}
