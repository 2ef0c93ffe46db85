#' Shrink the fold changes of DESeq2, edgeR or limma
#'
#' Use this in place of `DESeq2::lfcShrink()`, with the same arguments. The odds that a gene
#' changes, and the size of the change, can follow expression, gene length or any other covariate.
#'
#' Given a `DESeqDataSet` or an edgeR fit it works from the counts, as [cf_fit_fold_changes()] does,
#' with the object's own design, normalisation and weights. Given a table of results it fits
#' `log2FoldChange ~ covariates | lfcSE^2` with [cfmodel()] and `null = 0`, which makes more false
#' calls when there are few replicates. A limma fit or an edgeR test is fitted likewise, with its
#' moderated variances and their degrees of freedom.
#'
#' @section Genes that need care:
#' A gene whose p-value DESeq2 withholds as a count outlier is shrunken, but has no s-value. To call
#' such genes too, pass `cooksCutoff = FALSE`.
#'
#' DESeq2 can report a fold change near 25 for a gene with no reads in one group. Given results
#' alone, its fold change is cut to what its reads allow, it has no s-value, and a warning names it.
#'
#' A gene with no reads, before or after DESeq2 replaces outliers, has `NA` results. A gene that
#' lacks a covariate gets a typical value of it, and ten or more share a term of their own.
#'
#' @param x,dds A fitted `DESeqDataSet`; DESeq2's unshrunken results, as a `DESeqResults` or a data
#'   frame; a limma fit; or an edgeR fit or test.
#' @param formula The covariates, as a one-sided formula. It can name `expr` (the natural log of
#'   `baseMean`, or of limma's or edgeR's average), and then the columns of the results, of `data`
#'   and of the data set's `rowData()`, in that order of precedence. A number or a name in this
#'   place is `coef`, as in `lfcShrink()`.
#' @param coef For a data set or a fit, the name or position of a coefficient. Several, of a
#'   `DESeqDataSet` or a limma fit, are shrunken together from their tables, with the correlation
#'   that the design and any weights imply, and give a named list of results. After limma's
#'   `contrasts.fit()` the weights cannot be told, so the fit estimates it. See [cf_conditions].
#' @param contrast For a `DESeqDataSet`, any contrast that `DESeq2::results()` takes. For an edgeR
#'   fit, a weight for each coefficient.
#' @param res For a `DESeqDataSet`, the results to shrink. A `coef` or `contrast` beside it must
#'   name the same comparison.
#' @param lfcThreshold If positive, an s-value counts a log2 fold change smaller than this as an
#'   error, as well as a wrong sign. DESeq2's p-values then test the same threshold.
#' @param svalue `FALSE` leaves the s-values out, so that `plotMA()` colours genes by `padj`. A
#'   positive `lfcThreshold` always brings them.
#' @param data More covariates. Rows are matched to genes by their names, or by position if they
#'   have none.
#' @param ... Further arguments of [cfmodel()], such as `sides`. `center`, `null = NULL` or another
#'   `method` turns `null = 0` off. `lfcShrink()`'s `type`, `apeAdapt` and `apeMethod` are refused.
#'   `alpha`, `cooksCutoff`, `independentFiltering` and `pAdjustMethod` go to `DESeq2::results()`.
#' @param counts `FALSE` uses only the table of results, as every method but the default does.
#' @param intervals Whether to add `lower` and `upper`, which are a 95% interval, and `lfsr`.
#' @param returnList `TRUE` returns a list of the results, `res`, and the [cfmodel()] fit, `fit`.
#' @param format For a `DESeqDataSet`, `"GRanges"` or `"GRangesList"` returns the genes' ranges,
#'   with the results as their metadata columns.
#' @param saveCols For a `DESeqDataSet`, names or positions of `rowData()` columns to add.
#' @param parallel,BPPARAM Accepted, as in `lfcShrink()`. The fit is quick, and does not use them.
#' @param quiet Whether to hide messages. Warnings are always given.
#' @return A `DESeqResults` with the same genes in the same order. `log2FoldChange` is the
#'   posterior mean, `lfcSE` is the posterior standard deviation, and `svalue` is new. `stat` is
#'   removed; `pvalue`, `padj` and any other columns are unchanged.
#'   `DESeq2::priorInfo(result)$fit` is the [cfmodel()] fit, and calls the same genes.
#'
#'   For a data frame, a data frame of the same kind. For limma and edgeR, a data frame in which
#'   `logFC` is the posterior mean, with `lfcSE` and `svalue`, and with their own test as `pvalue`
#'   and `padj` if that is of the same threshold. `returnList` gives the fit.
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
                      BPPARAM = NULL, quiet = FALSE, counts = TRUE, intervals = FALSE) {
  # nolint end
  refuse_estimator_arguments(...names())
  refuse_foreign_arguments(...names())
  check_threshold(lfcThreshold)
  flags <- c("svalue", "returnList", "parallel", "quiet", "counts", "intervals")
  Map(check_flag, mget(flags, environment()), flags)
  unnamed <- c(list(dds), if (!missing(x)) list(x), if (!missing(formula)) list(formula))
  asked <- place_arguments(unnamed, coef, contrast, res)
  format <- check_format(format, saveCols, asked$dds)
  formula <- shrinkage_formula(as_formula(asked$formula, parent.frame()))
  options <- list(...)
  asked$settings <- options[names(options) %in% results_arguments]
  options <- with_null(replace(options, names(asked$settings), NULL))
  counts <- counts && identical(chosen_method(options), "anchored")
  threshold <- if (!missing(lfcThreshold)) lfcThreshold
  tell <- if (quiet) suppressMessages else identity
  several <- length(asked$coef) > 1
  each <- tell(if (several) {
    coefficient_genes(asked, threshold)
  } else {
    list(read_genes(asked, threshold, counts))
  })
  if (several && is.null(options[["correlation"]])) {
    options$correlation <- coefficient_correlation(asked, names(each), !is.null(options[["null"]]))
  }
  # DESeq2 overstates the variances of low counts, which shows whenever few genes change.
  expected <- c("cfmodel_negative_risk_warning", if (several) "cfmodel_overstated_noise_warning")
  call <- portable_gene_call(match.call(), "cf_shrink")
  fit <- tell(suppressWarnings(fit_genes(each, formula, data, options, call), classes = expected))
  withheld <- unlist(lapply(unname(each), `[[`, "withheld")) == 1
  fit$calls <- list(threshold = each[[1]]$threshold, withheld = which(withheld))

  coefficient <- gl(length(each), length(each[[1]]$withheld))
  posteriors <- split(list2DF(unit_columns(units_of(fit))), coefficient)
  shrunken <- Map(function(genes, posterior) {
    posterior <- withhold(posterior, genes$withheld == 1) # each coefficient has its own list
    results <- shrunken_results(genes, posterior, fit, svalue, intervals)
    format_results(results, asked$dds, format, saveCols, quiet)
  }, each, posteriors)
  shrunken <- if (several) shrunken else shrunken[[1]]
  if (returnList) list(res = shrunken, fit = fit) else shrunken
}

read_genes <- function(asked, threshold, counts) {
  if (length(asked$settings) > 0 && (is.null(asked$dds) || !is.null(asked$res))) {
    message(
      toString(names(asked$settings)), " has no effect here, as the results are made already. ",
      "Pass it to results(), or give cf_shrink() the data set and no res."
    )
  }
  if (inherits(asked$fit, "MArrayLM")) {
    limma_genes(asked$fit, asked, threshold)
  } else if (!is.null(asked$fit)) {
    edger_genes(asked$fit, asked, threshold, counts)
  } else {
    deseq2_genes(asked, threshold, counts)
  }
}

coefficient_genes <- function(asked, threshold) {
  limma <- inherits(asked$fit, "MArrayLM")
  if ((is.null(asked$dds) && !limma) || !is.null(asked$res %||% asked$contrast)) {
    refuse(
      "option", "Several coefficients need a DESeqDataSet or a limma fit, without res or contrast."
    )
  }
  each <- lapply(asked$coef, function(coef) {
    genes <- read_genes(replace(asked, "coef", list(coef)), threshold, counts = FALSE)
    if (!limma) {
      genes$own$df.total <- rep(wald_df(asked$dds), length(genes$withheld))
    }
    genes
  })
  names <- if (limma) column_names(asked$fit$coefficients) else DESeq2::resultsNames(asked$dds)
  places <- find_places(asked$coef, names)
  if (anyDuplicated(places)) {
    refuse("option", "coef repeats a coefficient. Name each once.")
  }
  stats::setNames(each, names[places])
}

# Of the coefficients' errors. NULL leaves it to the fit, if that `can_estimate` it.
coefficient_correlation <- function(asked, names, can_estimate) {
  covariance <- if (is.null(asked$dds)) {
    limma_covariance(asked$fit, can_estimate)
  } else {
    deseq2_covariance(asked$dds)
  }
  if (!is.null(covariance)) stats::cov2cor(covariance[names, names])
}

chosen_method <- function(options) {
  call <- match.call(cfmodel, as.call(c(list(quote(cfmodel), NULL, NULL, NULL), options)))
  call$method %||% "anchored"
}

with_null <- function(options) {
  method <- chosen_method(options)
  if (identical(method, "anchored") && !any(c("null", "center") %in% names(options))) {
    options$null <- 0
  }
  if (is.null(options[["null"]])) {
    options[["null"]] <- NULL
  }
  options
}

# An s-value or a q-value describes a list, so genes that cannot be on it must not count toward it.
withhold <- function(columns, rows) {
  for (rate in intersect(c("lfsr", "lfdr"), names(columns))) {
    local <- replace(columns[[rate]], rows, NA)
    running_mean <- cumsum(sort(local)) / seq_len(sum(!is.na(local)))
    listed <- running_mean[rank(local, na.last = "keep", ties.method = "max")]
    columns[[c(lfsr = "svalue", lfdr = "qvalue")[[rate]]]] <- listed
  }
  columns
}

shrunken_results <- function(genes, posterior, fit, svalue, intervals) {
  added <- stats::setNames(posterior[c("mean", "mean_se")], c(genes$estimate, "lfcSE"))
  added$svalue <- if (svalue || genes$threshold > 0) posterior$svalue
  if (intervals) {
    added[c("lower", "upper")] <- posterior[c("mean_ci_lower", "mean_ci_upper")]
    added$lfsr <- replace(posterior$lfsr, genes$withheld == 1, NA)
  }
  results <- genes$results
  if (inherits(results, "DESeqResults")) {
    return(deseq2_results(results, added, fit, genes$threshold))
  }
  with_columns(results[names(results) != "stat"], added)
}

deseq2_results <- function(results, added, fit, threshold) {
  if (is.null(S4Vectors::mcols(results)$description)) {
    blank <- character(ncol(results))
    S4Vectors::mcols(results) <- S4Vectors::DataFrame(type = blank, description = blank)
  }
  about <- S4Vectors::mcols(results)$description[names(results) == "log2FoldChange"]
  comparison <- sub("^log2 fold change \\(MLE\\)", "", about)
  small <- if (threshold > 0) sprintf("FSOS s-value (T=%g)", threshold) else "s-value"
  titles <- c(
    log2FoldChange = "log2 fold change (MMSE)", lfcSE = "posterior SD", svalue = small,
    lower = "lower 95% limit", upper = "upper 95% limit", lfsr = "local false sign rate"
  )
  results <- with_columns(results, added)
  changed <- match(names(added), names(results))
  S4Vectors::mcols(results)$type[changed] <- "results"
  S4Vectors::mcols(results)$description[changed] <- paste0(titles[names(added)], comparison)
  results <- results[, names(results) != "stat"]
  S4Vectors::metadata(results)$lfcThreshold <- threshold
  DESeq2::priorInfo(results) <- list(
    type = "cfmodel", package = "cfmodel", version = utils::packageVersion("cfmodel"), fit = fit
  )
  results
}

format_results <- function(results, dds, format, saved, quiet) {
  if (is.null(dds)) {
    return(results)
  }
  # cbind() would lose the class, and a new column loses the priorInfo.
  prior <- DESeq2::priorInfo(results)
  columns <- if (!is.null(saved)) S4Vectors::mcols(dds)[, saved, drop = FALSE]
  results <- with_columns(results, columns[setdiff(names(columns), names(results))])
  DESeq2::priorInfo(results) <- prior
  if (format == "DataFrame") results else with_ranges(results, dds, format, quiet)
}

with_ranges <- function(results, dds, format, quiet) {
  ranges <- SummarizedExperiment::rowRanges(dds)
  if (format == "GRangesList" && inherits(ranges, "GRanges")) {
    caution("format", "The data set has one range for each gene, so the result is a GRanges.")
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
