# Empty genes, count outliers and runaway fold changes. Python decides, as it does for cf.shrink.

has_estimate <- function(results) {
  !is.na(results$log2FoldChange) & !is.na(results$lfcSE)
}

ask_about_genes <- function(action, columns) {
  ask_python(action, list(variables = list(), columns = lapply(columns, encode_numbers)))
}

# The results as they enter the fit, and which genes get no s-value.
usable_estimates <- function(results, dds) {
  known <- c("baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "svalue")
  genes <- ask_about_genes("deseq2_read", as.list(results)[intersect(known, names(results))])
  if (genes$shrunken && !described_as(results, "MLE")) {
    refuse_shrunken()
  }
  runaway <- genes$runaway == 1
  large <- genes$large == 1
  withheld <- genes$outlier == 1
  model <- if (any(large) && !is.null(dds)) count_model(dds, results, large)
  results$log2FoldChange <- genes$estimate
  if (!is.null(model)) {
    again <- ask_about_genes("deseq2_refit", model)
    results$log2FoldChange[large] <- again$estimate
    results$lfcSE[large] <- again$se
  } else if (any(runaway)) {
    withheld <- withheld | runaway
    caution(
      "The fold change in ", describe_rows(runaway, rownames(results)), " is beyond what the ",
      "reads allow between groups, as happens when one has none. It was cut to that limit, and ",
      "has no s-value. Pass its DESeqDataSet as well, to estimate it from the counts."
    )
  }
  list(results = results, withheld = withheld)
}

# What DESeq2 fitted to these genes, or NULL if the results did not come from this data set.
count_model <- function(dds, results, rows) {
  contrast <- contrast_weights(dds, results$log2FoldChange)
  if (is.null(contrast)) {
    return(NULL)
  }
  dds <- dds[rows, ]
  assays <- SummarizedExperiment::assays(dds)
  factors <- DESeq2::normalizationFactors(dds)
  if (is.null(factors)) {
    factors <- rep(DESeq2::sizeFactors(dds), each = nrow(dds))
  }
  weights <- if (is.null(assays[["weights"]])) array(1, dim(dds)) else assays[["weights"]]
  list(
    counts = assays[[if ("replaceCounts" %in% names(assays)) "replaceCounts" else "counts"]],
    size_factors = factors, weights = weights / apply(weights, 1, max),
    dispersions = DESeq2::dispersions(dds), design = attr(dds, "modelMatrix"), contrast = contrast,
    stated = results$log2FoldChange[rows], se = results$lfcSE[rows]
  )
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
