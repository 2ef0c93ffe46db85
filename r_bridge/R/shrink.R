#' Shrink DESeq2's fold changes
#'
#' Use this in place of `DESeq2::lfcShrink()`. It fits `log2FoldChange ~ covariates | lfcSE^2` with
#' [cfmodel()], so the prior can follow expression, gene length or any other covariate.
#'
#' @param x A `DESeqResults` with unshrunken fold changes, or a fitted `DESeqDataSet`.
#' @param formula The covariates, as a one-sided formula. It can name `expr` (the natural log of
#'   `baseMean`), and then the columns of the results, of `data` and of the data set's `rowData()`,
#'   in that order of precedence.
#' @param coef For a `DESeqDataSet`, a name or position in `DESeq2::resultsNames(x)`.
#' @param contrast For a `DESeqDataSet`, any contrast that `DESeq2::results()` takes.
#' @param res For a `DESeqDataSet`, results to shrink in place of a `coef` or `contrast`.
#' @param lfcThreshold If positive, an s-value counts a log2 fold change smaller than this as an
#'   error, as well as a wrong sign.
#' @param svalue `FALSE` leaves the s-values out, so that `plotMA()` colours genes by `padj`. A
#'   positive `lfcThreshold` always brings them.
#' @param data More covariates. Rows are matched to genes by their names, or by position if they
#'   have none.
#' @param ... Further arguments of [cfmodel()]. `center = 0` shrinks toward zero, as `lfcShrink()`
#'   does; by default the centre is estimated.
#' @return A `DESeqResults` with the same genes in the same order. `log2FoldChange` is the
#'   posterior mean, `lfcSE` is the posterior standard deviation, and `svalue` is new. `stat` is
#'   removed; `pvalue`, `padj` and any other columns are unchanged. Genes with no estimate keep
#'   their `NA`. `DESeq2::priorInfo(result)$fit` is the [cfmodel()] fit.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON")) && requireNamespace("DESeq2", quietly = TRUE)
#' \donttest{
#' dds <- DESeq2::DESeq(DESeq2::makeExampleDESeqDataSet(n = 500, betaSD = 1), quiet = TRUE)
#' shrunken <- cf_shrink(dds, coef = "condition_B_vs_A")
#' DESeq2::plotMA(shrunken)
#' }
#' @export
cf_shrink <- function(x, formula = ~ s(expr), coef = NULL, contrast = NULL, res = NULL,
                      lfcThreshold = 0, # nolint: object_name_linter.
                      svalue = TRUE, data = NULL, ...) {
  if (!requireNamespace("DESeq2", quietly = TRUE)) {
    refuse("dependency", 'cf_shrink() needs DESeq2. Run BiocManager::install("DESeq2").')
  }
  if (missing(formula)) {
    environment(formula) <- baseenv() # or a saved result would carry all of x
  }
  formula <- shrinkage_formula(as_formula(formula, parent.frame()))
  check_threshold(lfcThreshold)
  results <- raw_results(x, coef, contrast, res)
  fit <- cfmodel(formula, gene_table(results, x, data, all.vars(formula)), "gaussian", ...)
  fit$call <- match.call()
  posterior <- posterior_columns(fit, threshold = lfcThreshold)
  lost <- has_estimate(results) & is.na(posterior$mean)
  if (any(lost)) {
    caution(
      "A covariate is missing in ", describe_rows(lost, rownames(results)),
      ", whose fold changes are now NA. Fill it in to keep them."
    )
  }
  shrunken_results(results, posterior, fit, lfcThreshold, svalue)
}

shrinkage_formula <- function(covariates) {
  if (length(covariates) != 2 || called_name(covariates[[2]]) == "|") {
    refuse("formula", "Give cf_shrink() the covariates alone, as in ~ s(expr) + gene_length.")
  }
  leaks <- intersect(all.vars(covariates), c("log2FoldChange", "stat", "pvalue", "padj"))
  if (length(leaks) > 0) {
    refuse(
      "formula", leaks[1], " comes from the fold change, so the prior would be fitted to the ",
      "noise. Remove it."
    )
  }
  whole <- substitute(log2FoldChange ~ terms | lfcSE^2, list(terms = covariates[[2]]))
  stats::as.formula(whole, env = environment(covariates))
}

raw_results <- function(x, coef, contrast, res) {
  if (inherits(x, "DESeqDataSet")) {
    x <- data_set_results(x, coef, contrast, res)
  } else if (!is.null(c(coef, contrast)) || !is.null(res)) {
    refuse("option", "coef, contrast and res go with a DESeqDataSet. Leave them out for results.")
  }
  needed <- c("baseMean", "log2FoldChange", "lfcSE")
  if (!inherits(x, "DESeqResults") || !all(needed %in% names(x))) {
    refuse(
      "data", "cf_shrink() needs a DESeqDataSet, or a DESeqResults with baseMean, log2FoldChange ",
      "and lfcSE. For another table, use cfmodel(log2FoldChange ~ s(log(baseMean)) | lfcSE^2, x)."
    )
  }
  if (any(DESeq2::priorInfo(x)$type != "none")) {
    refuse(
      "data", "These fold changes are shrunken already. Pass what results() returns after DESeq() ",
      "with betaPrior = FALSE."
    )
  }
  x
}

data_set_results <- function(dds, coef, contrast, res) {
  names <- DESeq2::resultsNames(dds)
  if (!is.null(res)) {
    if (!identical(rownames(res), rownames(dds)) || NROW(res) != nrow(dds)) {
      refuse("data", "res must have the genes of the DESeqDataSet, in the same order.")
    }
    return(res)
  }
  if (length(names) == 0) {
    refuse("data", "The DESeqDataSet has no estimates yet. Run DESeq() on it first.")
  }
  if (is.null(coef) == is.null(contrast)) {
    refuse("option", "Give either coef or contrast. The coefficients are: ", toString(names), ".")
  }
  if (is.null(coef)) {
    return(DESeq2::results(dds, contrast = contrast))
  }
  place <- match(coef, if (is.numeric(coef)) seq_along(names) else names)
  if (length(place) != 1 || is.na(place)) {
    refuse("option", "coef must be the name or position of one of: ", toString(names), ".")
  }
  DESeq2::results(dds, name = names[place])
}

has_estimate <- function(results) {
  !is.na(results$log2FoldChange) & !is.na(results$lfcSE)
}

gene_table <- function(results, x, data, wanted) {
  columns <- c(
    list(expr = log(replace(results$baseMean, results$baseMean == 0, NA))),
    read_table(results)$columns,
    if (!is.null(data)) aligned_columns(read_table(data), results),
    if (inherits(x, "DESeqDataSet")) read_table(S4Vectors::mcols(x))$columns
  )
  columns <- columns[!duplicated(names(columns))]
  columns <- columns[vapply(columns, is.atomic, TRUE) | names(columns) %in% wanted]
  genes <- results[, 0]
  for (name in names(columns)) {
    genes[[name]] <- columns[[name]]
  }
  genes
}

aligned_columns <- function(table, results) {
  genes <- rownames(results)
  if (is.null(table$row_names) || is.null(genes) || identical(table$row_names, genes)) {
    if (any(vapply(table$columns, NROW, 1L) != nrow(results))) {
      refuse("data", "data needs the genes' names as its row names, or else one row for each gene.")
    }
    return(table$columns)
  }
  if (anyDuplicated(table$row_names[table$row_names %in% genes])) {
    refuse("data", "The row names of data repeat a gene. Keep one row for each.")
  }
  rows <- match(genes, table$row_names)
  absent <- is.na(rows) & has_estimate(results)
  if (any(absent)) {
    refuse(
      "data", "The row names of data lack ", describe_rows(absent, genes), " of the results. ",
      "Add those genes to data, or remove them from the results."
    )
  }
  lapply(table$columns, take_rows, rows)
}

shrunken_results <- function(results, posterior, fit, threshold, svalue) {
  if (is.null(S4Vectors::mcols(results)$description)) {
    blank <- character(ncol(results))
    S4Vectors::mcols(results) <- S4Vectors::DataFrame(type = blank, description = blank)
  }
  about <- S4Vectors::mcols(results)$description[names(results) == "log2FoldChange"]
  comparison <- sub("^log2 fold change \\(MLE\\)", "", about)
  small <- if (threshold > 0) sprintf("FSOS s-value (T=%g)", threshold) else "s-value"
  titles <- c(log2FoldChange = "log2 fold change (MMSE)", lfcSE = "posterior SD", svalue = small)

  results$log2FoldChange <- posterior$mean
  results$lfcSE <- posterior$mean_se
  results$svalue <- posterior$svalue
  changed <- match(names(titles), names(results))
  S4Vectors::mcols(results)$type[changed] <- "results"
  S4Vectors::mcols(results)$description[changed] <- paste0(titles, comparison)
  results <- results[, !names(results) %in% c("stat", if (!svalue && threshold == 0) "svalue")]
  S4Vectors::metadata(results)$lfcThreshold <- threshold
  DESeq2::priorInfo(results) <- list(
    type = "cfmodel", package = "cfmodel", version = utils::packageVersion("cfmodel"), fit = fit
  )
  results
}
