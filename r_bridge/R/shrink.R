#' Shrink DESeq2's fold changes
#'
#' Use this in place of `DESeq2::lfcShrink()`, with the same arguments. It fits
#' `log2FoldChange ~ covariates | lfcSE^2` with [cfmodel()] and `null = 0`, so the odds that a gene
#' changes, and the size of the change, can follow expression, gene length or any other covariate.
#'
#' @section Genes that need care:
#' A gene whose p-value DESeq2 withholds as a count outlier is shrunken, but has no s-value. To call
#' such genes too, pass `res = results(dds, cooksCutoff = FALSE)`.
#'
#' DESeq2 can report a fold change near 25 for a gene with no reads in one group. Given the data
#' set, such a gene is estimated again from its counts. Given results alone, its fold change is cut
#' to what its reads allow, it has no s-value, and a warning names it.
#'
#' A gene with no reads, before or after DESeq2 replaces outliers, has `NA` results.
#'
#' @param x,dds A fitted `DESeqDataSet`, or a `DESeqResults` with unshrunken fold changes.
#' @param formula The covariates, as a one-sided formula. It can name `expr` (the natural log of
#'   `baseMean`), and then the columns of the results, of `data` and of the data set's `rowData()`,
#'   in that order of precedence. A number or a name in this place is `coef`, as in `lfcShrink()`.
#' @param coef For a `DESeqDataSet`, a name or position in `DESeq2::resultsNames(x)`.
#' @param contrast For a `DESeqDataSet`, any contrast that `DESeq2::results()` takes.
#' @param res For a `DESeqDataSet`, the results to shrink. A `coef` or `contrast` beside it must
#'   name the same comparison.
#' @param lfcThreshold If positive, an s-value counts a log2 fold change smaller than this as an
#'   error, as well as a wrong sign.
#' @param svalue `FALSE` leaves the s-values out, so that `plotMA()` colours genes by `padj`. A
#'   positive `lfcThreshold` always brings them.
#' @param data More covariates. Rows are matched to genes by their names, or by position if they
#'   have none.
#' @param ... Further arguments of [cfmodel()]. `center`, `null = NULL` or another `method` turns
#'   `null = 0` off. `lfcShrink()`'s `type`, `apeAdapt` and `apeMethod` are refused.
#' @param returnList `TRUE` returns a list of the results, `res`, and the [cfmodel()] fit, `fit`.
#' @param format For a `DESeqDataSet`, `"GRanges"` or `"GRangesList"` returns the genes' ranges,
#'   with the results as their metadata columns.
#' @param saveCols For a `DESeqDataSet`, names or positions of `rowData()` columns to add.
#' @param parallel,BPPARAM Accepted, as in `lfcShrink()`. The fit is quick, and does not use them.
#' @param quiet Whether to hide messages. Warnings are always given.
#' @return A `DESeqResults` with the same genes in the same order. `log2FoldChange` is the
#'   posterior mean, `lfcSE` is the posterior standard deviation, and `svalue` is new. `stat` is
#'   removed; `pvalue`, `padj` and any other columns are unchanged.
#'   `DESeq2::priorInfo(result)$fit` is the [cfmodel()] fit.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON")) && requireNamespace("DESeq2", quietly = TRUE)
#' \donttest{
#' dds <- DESeq2::DESeq(DESeq2::makeExampleDESeqDataSet(n = 500, betaSD = 1), quiet = TRUE)
#' shrunken <- cf_shrink(dds, coef = "condition_B_vs_A")
#' DESeq2::plotMA(shrunken)
#' }
#' @export
# nolint start: object_name_linter.
cf_shrink <- function(x, formula = ~ s(expr), coef = NULL, contrast = NULL, res = NULL,
                      lfcThreshold = 0, svalue = TRUE, data = NULL, ..., dds = NULL,
                      returnList = FALSE, format = "DataFrame", saveCols = NULL, parallel = FALSE,
                      BPPARAM = NULL, quiet = FALSE) {
  # nolint end
  if (!requireNamespace("DESeq2", quietly = TRUE)) {
    refuse("dependency", 'cf_shrink() needs DESeq2. Run BiocManager::install("DESeq2").')
  }
  refuse_estimator_arguments(...names())
  check_threshold(lfcThreshold)
  check_flags(svalue = svalue, returnList = returnList, parallel = parallel, quiet = quiet)
  unnamed <- c(list(dds), if (!missing(x)) list(x), if (!missing(formula)) list(formula))
  asked <- place_arguments(unnamed, coef, contrast, res)
  format <- check_format(format, saveCols, asked$dds)
  formula <- shrinkage_formula(as_formula(asked$formula, parent.frame()))

  results <- raw_results(asked)
  genes <- usable_estimates(results, asked$dds)
  table <- gene_table(genes$results, asked$dds, data, all.vars(formula))
  fit <- fit_genes(formula, table, with_null(list(...)))
  fit$call <- shrink_call(match.call())
  posterior <- gene_posteriors(fit, genes, lfcThreshold)
  shrunken <- shrunken_results(results, posterior, fit, lfcThreshold, svalue)
  shrunken <- format_results(shrunken, asked$dds, format, saveCols, quiet)
  if (returnList) list(res = shrunken, fit = fit) else shrunken
}

fit_genes <- function(formula, table, options) {
  withCallingHandlers(
    do.call(cfmodel, c(list(formula, table, "gaussian"), options), quote = TRUE),
    # DESeq2 overstates the variances of low counts, which shows whenever few genes change.
    cfmodel_warning = function(warning) {
      if (startsWith(conditionMessage(warning), "The estimated risk is negative")) {
        invokeRestart("muffleWarning")
      }
    }
  )
}

# do.call() writes the function and the arguments' values into a call, the data set among them.
shrink_call <- function(call) {
  arguments <- as.list(without_source(call))[-1]
  held <- vapply(arguments, function(value) is.object(value) || is.list(value), TRUE)
  arguments[held] <- lapply(names(arguments)[held], as.name)
  as.call(c(quote(cf_shrink), arguments))
}

with_null <- function(options) {
  call <- match.call(cfmodel, as.call(c(list(quote(cfmodel), NULL, NULL, NULL), options)))
  default_method <- is.null(call$method) || identical(call$method, "anchored")
  if (default_method && !any(c("null", "center") %in% names(options))) {
    options$null <- 0
  }
  if (is.null(options[["null"]])) {
    options[["null"]] <- NULL
  }
  options
}

gene_posteriors <- function(fit, genes, threshold) {
  posterior <- posterior_columns(fit, threshold = threshold)
  lost <- has_estimate(genes$results) & is.na(posterior$mean)
  if (any(lost)) {
    caution(
      "A covariate is missing in ", describe_rows(lost, rownames(genes$results)),
      ", whose fold changes are now NA. Fill it in to keep them."
    )
  }
  # An s-value describes a list, so genes that cannot be on it must not count toward the others'.
  lfsr <- replace(posterior$lfsr, genes$withheld, NA)
  running_mean <- cumsum(sort(lfsr)) / seq_len(sum(!is.na(lfsr)))
  posterior$svalue <- running_mean[rank(lfsr, na.last = "keep", ties.method = "max")]
  posterior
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

gene_table <- function(results, dds, data, wanted) {
  columns <- c(
    list(expr = log(replace(results$baseMean, results$baseMean == 0, NA))),
    read_table(results)$columns,
    if (!is.null(data)) aligned_columns(read_table(data), results),
    if (!is.null(dds)) read_table(S4Vectors::mcols(dds))$columns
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

format_results <- function(results, dds, format, saved, quiet) {
  # cbind() would lose the class, and a new column loses the priorInfo.
  prior <- DESeq2::priorInfo(results)
  columns <- if (!is.null(saved)) S4Vectors::mcols(dds)[, saved, drop = FALSE]
  for (name in setdiff(names(columns), names(results))) {
    results[[name]] <- columns[[name]]
  }
  DESeq2::priorInfo(results) <- prior
  if (format == "DataFrame") {
    return(results)
  }
  ranges <- SummarizedExperiment::rowRanges(dds)
  if (format == "GRangesList" && inherits(ranges, "GRanges")) {
    caution("The data set has one range for each gene, so the result is a GRanges.")
  }
  if (format == "GRanges" && inherits(ranges, "GRangesList")) {
    if (any(lengths(ranges) == 0)) {
      refuse("data", 'Some genes have no range. Use format = "DataFrame" or "GRangesList".')
    }
    if (!quiet) message("Each gene's ranges are merged into one.")
    ranges <- unlist(range(ranges))
  }
  S4Vectors::mcols(ranges) <- results
  ranges
}
