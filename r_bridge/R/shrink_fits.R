# limma's and edgeR's fits as genes to shrink. genes.R describes the parts of the result.

limma_genes <- function(fit, asked, threshold) {
  need_package("limma")
  if (!is.null(asked$contrast)) {
    refuse("option", "For a limma fit, run contrasts.fit() and then name its column as coef.")
  }
  if (is.null(fit$s2.post)) {
    fit <- limma::eBayes(fit)
  }
  column <- function(part) unname(as.matrix(part)[, place])
  place <- coefficient_place(asked$coef, column_names(as.matrix(fit$coefficients)))
  results <- list(logFC = column(fit$coefficients), AveExpr = unname(fit$Amean))
  se <- column(fit$stdev.unscaled) * sqrt(unname(fit$s2.post))
  own <- list(log2FoldChange = results$logFC, lfcSE = se, df.total = fit$df.total)
  own$expr <- if (!is.null(results$AveExpr)) log(2) * results$AveExpr
  names <- rownames(as.matrix(fit$coefficients))
  # contrasts.fit() keeps the moderated variances and drops the tests. Only treat() leaves no lods.
  tested <- !is.null(fit$p.value)
  moderated_t <- results$logFC / se
  pvalues <- if (tested) column(fit$p.value) else 2 * stats::pt(-abs(moderated_t), fit$df.total)
  treated <- if (tested && is.null(fit$lods)) fit$treat.lfc
  tested_genes(results, own, pvalues, fit$genes, names, treated, threshold)
}

# limma's own covariance leaves out weights that differ between genes, as voom's do, and the fit
# does not keep them. Python finds them again from the variances of all the design's coefficients.
# Those of a few contrasts cannot show them.
limma_covariance <- function(fit, can_estimate) {
  names <- column_names(fit$coefficients)
  covariance <- fit$cov.coefficients
  if (nrow(covariance) == length(names)) {
    dimnames(covariance) <- list(names, names)
  }
  estimable <- match(rownames(covariance), names)
  variances <- fit$stdev.unscaled[, estimable, drop = FALSE]^2
  weighted <- any(abs(t(variances) / diag(covariance) - 1) > 1e-8, na.rm = TRUE)
  if (!weighted || !is.null(fit$contrasts) || is.null(fit$design)) {
    return(if (!weighted || !can_estimate) covariance)
  }
  blocks <- fit[["block"]] %||% seq_len(nrow(fit$design))
  parts <- list(
    design = fit$design[, estimable], variances = variances,
    correlation = `diag<-`(outer(blocks, blocks, "==") * (fit[["correlation"]] %||% 0), 1)
  )
  covariance[] <- ask_python("limma_covariance", list(arrays = lapply(parts, encode_array)))
  covariance
}

edger_genes <- function(fit, asked, threshold, counts) {
  need_package("edgeR")
  experiment <- NULL
  if (inherits(fit, "DGELRT")) {
    if (length(c(asked$coef, asked$contrast)) > 0) {
      refuse("option", "This test has its comparison already. Pass the fit, or leave coef out.")
    }
    test <- fit
  } else {
    names <- column_names(fit$design)
    if (is.null(asked$coef) == is.null(asked$contrast)) {
      refuse("option", "Give either coef or contrast, from among: ", toString(names), ".")
    }
    weights <- if (is.null(asked$coef)) {
      contrast_weights(asked$contrast, fit$design)
    } else {
      as.numeric(seq_along(names) == coefficient_place(asked$coef, names))
    }
    quasi <- !is.null(fit$var.post) || !is.null(fit$s2.post)
    test <- (if (quasi) edgeR::glmQLFTest else edgeR::glmLRT)(fit, contrast = weights)
    experiment <- if (counts) encode_experiment(c(read_experiment(fit), list(contrast = weights)))
  }
  table <- test$table
  statistic <- table[["F"]] %||% table[["LR"]]
  if (is.null(table[["logFC"]]) || is.null(statistic)) {
    refuse(
      "data", "This test has no statistic for a single fold change. Pass the fit from glmQLFit(), ",
      "with one coef, and with lfcThreshold in place of glmTreat()."
    )
  }
  own <- list(log2FoldChange = table$logFC, lfcSE = implied_se(table, statistic))
  own$df.total <- if (!is.null(table[["F"]])) test$df.total
  own$expr <- log(2) * table$logCPM
  results <- as.list(table[c("logFC", "logCPM")])
  genes <- tested_genes(results, own, table$PValue, test$genes, rownames(table), 0, threshold)
  if (!is.null(experiment)) {
    found <- ask_about_genes("count_likelihoods", genes$names, experiment = experiment)
    genes[names(found)] <- found
  }
  genes
}

# A fold change of zero hides its standard error, so it gets that of a gene of like expression.
implied_se <- function(table, statistic) {
  se <- abs(table$logFC) / sqrt(pmax(statistic, 0))
  known <- statistic > 1e-6 & abs(table$logFC) > 1e-6
  if (sum(known) > 1) {
    like <- stats::approx(table$logCPM[known], se[known], table$logCPM, rule = 2, ties = max)
    se[!known] <- like$y[!known]
  }
  se
}

tested_genes <- function(results, own, pvalues, annotation, names, treated, threshold) {
  treated <- treated %||% 0
  if (is.null(threshold) && treated > 0) {
    message("The s-values use the threshold of treat(), which is ", format(treated), ".")
  }
  threshold <- threshold %||% treated
  # P-values for another threshold would contradict the s-values.
  tests <- if (threshold == treated) list(pvalue = pvalues, padj = stats::p.adjust(pvalues, "BH"))
  columns <- Filter(Negate(is.null), c(as.list(annotation), results, tests))
  size <- length(pvalues)
  if (!is.null(own$df.total)) {
    own$df.total <- rep_len(own$df.total, size)
  }
  list(
    results = unit_frame(columns, names, size), own = own, names = names, withheld = logical(size),
    threshold = threshold, estimate = "logFC"
  )
}

coefficient_place <- function(coef, names, hint = "") {
  place <- find_places(coef %||% if (length(names) == 1) 1, names)
  if (length(place) != 1 || is.na(place)) {
    refuse("option", "coef must be the name or position of one of: ", toString(names), ".", hint)
  }
  place
}

# A column without a name goes by its number.
column_names <- function(matrix) {
  names <- colnames(matrix) %||% character(ncol(matrix))
  replace(names, !nzchar(names), which(!nzchar(names)))
}
