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
#' lacks a covariate gets the fit without it.
#'
#' @param x,dds A fitted `DESeqDataSet`; DESeq2's unshrunken results, as a `DESeqResults` or a data
#'   frame; a limma fit; or an edgeR fit or test.
#' @param formula The covariates, as a one-sided formula. It can name `expr` (the natural log of
#'   `baseMean`, or of limma's or edgeR's average), and then the columns of the results, of `data`
#'   and of the data set's `rowData()`, in that order of precedence. A number or a name in this
#'   place is `coef`, as in `lfcShrink()`.
#' @param coef For a data set or a fit, the name or position of a coefficient. Several, of a
#'   `DESeqDataSet` or a limma fit, are shrunken together from their tables, with the correlation
#'   that the design implies, and give a named list of results. See [cf_conditions].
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
#' @param ... Further arguments of [cfmodel()]. `center`, `null = NULL` or another `method` turns
#'   `null = 0` off. `lfcShrink()`'s `type`, `apeAdapt` and `apeMethod` are refused. `alpha`,
#'   `cooksCutoff`, `independentFiltering` and `pAdjustMethod` go to `DESeq2::results()`.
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
  check_threshold(lfcThreshold)
  check_flags(
    svalue = svalue, returnList = returnList, parallel = parallel, quiet = quiet, counts = counts,
    intervals = intervals
  )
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
  call <- portable_gene_call(match.call(), "cf_shrink")
  finish <- function(genes, posterior, fit) {
    shrunken <- shrunken_results(genes, posterior, fit, svalue, intervals)
    format_results(shrunken, asked$dds, format, saveCols, quiet)
  }
  if (length(asked$coef) > 1) {
    found <- tell(shrink_coefficients(asked, formula, data, options, threshold, call, finish))
    return(if (returnList) found else found$res)
  }

  genes <- tell(read_genes(asked, threshold, counts))
  others <- c(
    read_table(genes$results)$columns,
    if (!is.null(data)) aligned_columns(read_table(data), genes), genes$annotation
  )
  table <- gene_table(c(genes$own, others), genes, all.vars(formula))
  fit <- fit_genes(formula, table, genes, options)
  warn_of_shift(table, options[["null"]])
  fit$call <- call
  posterior <- tell(gene_posteriors(fit, formula, table, genes, options))
  shrunken <- finish(genes, posterior, fit)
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

fit_genes <- function(formula, table, genes, options) {
  if (!is.null(genes$own$df.total)) {
    formula[[3]] <- call("|", formula[[3]], quote(df.total))
    options$moderated <- TRUE
  }
  fit <- withCallingHandlers(
    if (is.null(genes$likelihoods)) {
      do.call(cfmodel, c(list(formula, table, "gaussian"), options), quote = TRUE)
    } else {
      fit_counts(formula, table, genes$likelihoods, options)
    },
    # DESeq2 overstates the variances of low counts, which shows whenever few genes change.
    cfmodel_negative_risk_warning = function(warning) invokeRestart("muffleWarning")
  )
  fit$calls <- list(threshold = genes$threshold, withheld = which(genes$withheld))
  fit
}

# do.call() writes the function and the arguments' values into a call, the data set among them.
portable_gene_call <- function(call, name) {
  arguments <- as.list(without_source(call))[-1]
  held <- vapply(arguments, function(value) {
    !is.language(value) && (is.object(value) || is.list(value) || is.matrix(value))
  }, TRUE)
  arguments[held] <- lapply(names(arguments)[held], as.name)
  as.call(c(as.name(name), arguments))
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

# Genes that lack covariates get the fit without them.
gene_posteriors <- function(fit, formula, table, genes, options) {
  posterior <- posterior_columns(fit, threshold = genes$threshold)
  used <- as.list(table)[intersect(all.vars(formula), names(table))]
  gaps <- do.call(cbind, lapply(used, function(column) has_missing(list(column), genes$size)))
  lost <- genes$read & is.na(posterior$mean) & rowSums(gaps) > 0
  patterns <- do.call(paste, as.data.frame(gaps[lost, , drop = FALSE]))
  for (rows in split(which(lost), patterns)) {
    lacking <- colnames(gaps)[gaps[rows[1], ]]
    shorter <- formula
    shorter[[3]][[2]] <- without_variables(formula[[3]][[2]], lacking) %||% 1
    again <- fit_genes(shorter, table, genes, options)
    again <- posterior_columns(again, threshold = genes$threshold)
    posterior <- Map(function(own, other) replace(own, rows, other[rows]), posterior, again)
    message(
      toString(lacking), " is missing in ",
      describe_rows(seq_len(genes$size) %in% rows, genes$names),
      ", whose results come from the fit of ~ ", deparse1(shorter[[3]][[2]]), "."
    )
  }
  withhold(posterior, which(genes$withheld))
}

without_variables <- function(terms, names) {
  if (called_name(terms) == "+" && length(terms) == 3) {
    kept <- Filter(Negate(is.null), lapply(terms[-1], without_variables, names))
    return(Reduce(function(left, right) call("+", left, right), kept))
  }
  if (!any(all.vars(terms) %in% names)) terms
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

# It is made apart from any frame, or a saved result would carry the data set.
default_covariates <- function() {
  stats::as.formula("~ s(expr)", env = baseenv())
}

shrinkage_formula <- function(covariates) {
  parts <- formula_parts(covariates[[length(covariates)]])
  if (identical(as.character(c(covariates[[2]], parts[-1])), c("log2FoldChange", "lfcSE^2"))) {
    covariates[[3]] <- parts[[1]] # as update() writes it
    covariates[[2]] <- NULL
  }
  if (length(covariates) != 2 || called_name(covariates[[2]]) == "|") {
    refuse("formula", "Give the covariates alone, as in ~ s(expr) + gene_length.")
  }
  leaks <- intersect(all.vars(covariates), c("log2FoldChange", "logFC", "stat", "pvalue", "padj"))
  if (length(leaks) > 0) {
    refuse(
      "formula", leaks[1], " comes from the fold change, so the prior would be fitted to the ",
      "noise. Remove it."
    )
  }
  whole <- substitute(log2FoldChange ~ terms | lfcSE^2, list(terms = covariates[[2]]))
  stats::as.formula(whole, env = environment(covariates))
}

# The first of the columns to have a name gives it.
gene_table <- function(columns, genes, wanted) {
  columns <- columns[!duplicated(names(columns))]
  columns <- columns[vapply(columns, is.atomic, TRUE) | names(columns) %in% wanted]
  unit_frame(columns, genes$names, genes$size)
}

aligned_columns <- function(table, genes) {
  names <- genes$names
  if (is.null(table$row_names) || is.null(names) || identical(table$row_names, names)) {
    if (any(vapply(table$columns, NROW, 1L) != genes$size)) {
      refuse("data", "data needs the genes' names as its row names, or else one row for each gene.")
    }
    return(table$columns)
  }
  if (anyDuplicated(table$row_names[table$row_names %in% names])) {
    refuse("data", "The row names of data repeat a gene. Keep one row for each.")
  }
  rows <- match(names, table$row_names)
  absent <- is.na(rows) & genes$read
  if (any(absent)) {
    refuse(
      "data", "The row names of data lack ", describe_rows(absent, names), " of the results. ",
      "Add those genes to data, with NA for what is not known."
    )
  }
  lapply(table$columns, take_rows, rows)
}

shrunken_results <- function(genes, posterior, fit, svalue, intervals) {
  added <- stats::setNames(posterior[c("mean", "mean_se")], c(genes$estimate, "lfcSE"))
  added$svalue <- if (svalue || genes$threshold > 0) posterior$svalue
  if (intervals) {
    added[c("lower", "upper")] <- posterior[c("mean_ci_lower", "mean_ci_upper")]
    added$lfsr <- replace(posterior$lfsr, genes$withheld, NA)
  }
  results <- genes$results
  if (inherits(results, "DESeqResults")) {
    return(deseq2_results(results, added, fit, genes$threshold))
  }
  for (name in names(added)) {
    results[[name]] <- added[[name]]
  }
  results[names(results) != "stat"]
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
  for (name in names(added)) {
    results[[name]] <- added[[name]]
  }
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
  for (name in setdiff(names(columns), names(results))) {
    results[[name]] <- columns[[name]]
  }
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
