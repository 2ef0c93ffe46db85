#' Estimate and shrink fold changes from read counts
#'
#' The counts are negative binomial. Each gene's dispersion and other coefficients are integrated
#' out, so its s-value allows for how little a few replicates say about them. DESeq2 and edgeR are
#' not needed.
#'
#' @param counts Raw counts: a matrix with a row for each gene, a `SummarizedExperiment` or a
#'   `DGEList`. Estimated counts, as from Salmon, are rounded.
#' @param samples A data frame with a row for each column of `counts`. Its row names are matched to
#'   the columns' names, and without them it goes by position. An object has its own.
#' @param design A one-sided formula in the columns of `samples`, or a model matrix. A
#'   `DESeqDataSet` has its own. Factors are coded against their first level.
#' @param contrast As in `DESeq2::results()`: `c("dex", "trt", "untrt")`, a list of the
#'   coefficients to add and to subtract, or a weight for each coefficient. One name is a
#'   coefficient, as DESeq2 or [model.matrix()] names it.
#' @param formula The covariates of the prior. It can name `baseMean`, its natural log `expr`, and
#'   the columns of `data` and of the object's `rowData()` or `genes`. Genes that lack a covariate
#'   share a term of their own.
#' @param data More covariates. Rows are matched to genes by their names, or by position if they
#'   have none.
#' @param size_factors One for each sample, or a matrix with one for each count. The default is the
#'   object's own normalisation, or else the median of ratios.
#' @param null The value that a fold change may equal exactly. With `NULL`, the prior's centre is
#'   estimated.
#' @return A [cfmodel()] fit of the log2 fold changes, with a row for each gene. One with no reads
#'   has `NA`. `plot(fit, "dispersions")` shows the dispersions, and
#'   `cf_compare(list(~1, ~ s(expr)), fit)` ranks formulas.
#' @seealso [cf_shrink()], for a data set that DESeq2, edgeR or limma has fitted.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' samples <- data.frame(group = rep(c("control", "treated"), each = 3))
#' change <- rnorm(300) * (runif(300) < 0.3)
#' means <- 2^(runif(300, 2, 10) + outer(change, samples$group == "treated"))
#' counts <- matrix(rnbinom(1800, mu = means, size = 20), 300)
#' fit <- cf_fit_fold_changes(counts, samples, ~group, c("group", "treated", "control"))
#' head(as.data.frame(fit))
#' plot(fit, "volcano")
#' @export
cf_fit_fold_changes <- function(counts, samples = NULL, design = NULL, contrast = NULL,
                                formula = ~ s(expr), data = NULL, size_factors = NULL, null = 0) {
  formula <- if (missing(formula)) default_covariates() else as_formula(formula, parent.frame())
  formula <- shrinkage_formula(formula)
  experiment <- read_experiment(counts)
  reads <- experiment$counts
  samples <- if (is.null(samples)) experiment$samples else matched_samples(samples, reads)
  model <- read_design(design %||% experiment$design, samples, reads)
  experiment$design <- model$matrix
  experiment$contrast <- read_contrast(contrast, model)
  warn_of_numbered_groups(model, experiment$contrast)
  if (!is.null(size_factors)) {
    experiment$size_factors <- matched_size_factors(size_factors, reads)
  }
  genes <- list(names = rownames(reads), size = nrow(reads), read = rowSums(reads) > 0)
  others <- c(if (!is.null(data)) aligned_columns(read_table(data), genes), experiment$annotation)
  found <- count_likelihoods(experiment)
  table <- gene_table(c(found$columns, others), genes, all.vars(formula))
  filled <- fill_gaps(table, formula, genes)
  options <- if (!is.null(null)) list(null = null)
  fit <- fit_counts(filled$formula, filled$table, found$likelihoods, options)
  warn_of_shift(table, null)
  fit$call <- portable_gene_call(match.call(), "cf_fit_fold_changes")
  fit
}

# `experiment` holds counts, design and contrast, and perhaps size_factors and weights.
count_likelihoods <- function(experiment, check = TRUE) {
  counts <- experiment$counts
  label <- function(names, count) encode_text(names %||% as.character(seq_len(count)))
  parts <- c("counts", "design", "contrast", "size_factors", "weights")
  numbers <- lapply(stats::setNames(nm = parts), function(name) {
    if (!is.null(experiment[[name]])) encode_numbers(experiment[[name]])
  })
  ask_python("count_likelihoods", c(numbers, list(
    variables = list(), check = check, genes = label(rownames(counts), nrow(counts)),
    samples = label(colnames(counts), ncol(counts)),
    coefficients = label(colnames(experiment$design), ncol(experiment$design))
  )))
}

# `options` are arguments of cfmodel().
fit_counts <- function(formula, data, likelihoods, options) {
  table <- read_table(data)
  design <- build_design(formula, table, "gaussian")
  method <- check_method(options[["method"]] %||% "anchored")
  settings <- encode_settings(
    "gaussian", options[["missing"]] %||% "drop", options[["seed"]] %||% 0,
    options[!names(options) %in% c("method", "missing", "seed")]
  )
  reply <- ask_python("count_fit", c(
    encode_design(design), settings,
    list(method = method, likelihoods = encode_numbers(likelihoods))
  ))
  fit <- new_fit(reply, design, data, table, quote(cfmodel()), formula, "gaussian", method)
  fit$from_counts <- TRUE
  fit
}

# Python warns if most genes lie to one side of the null, as when the size factors are off.
warn_of_shift <- function(table, null) {
  if (!is.null(null)) {
    columns <- list(estimate = table$log2FoldChange, se = table$lfcSE, null = null)
    ask_about_genes("count_shift", columns)
  }
}

# Fill in missing covariates, and add terms that mark the genes which lacked them.
fill_gaps <- function(table, formula, genes) {
  marked <- list()
  for (name in intersect(all.vars(formula), names(table))) {
    column <- table[[name]]
    gaps <- is.atomic(column) & is.null(dim(column)) & any_in_row(is.na(column)) & genes$read
    if (!any(gaps) || all(gaps[genes$read])) {
      next
    }
    known <- sort(column[genes$read])
    commonest <- which.max(tabulate(match(known, known)))
    place <- if (is.numeric(known)) length(known) %/% 2 + 1 else commonest
    table[[name]][gaps] <- known[place]
    if (!list(gaps) %in% marked) {
      marked <- c(marked, list(gaps))
      mark <- paste0("lacks_", name)
      table[[mark]] <- gaps
      formula[[3]][[2]] <- call("+", formula[[3]][[2]], as.name(mark))
    }
    message(
      name, " is missing in ", describe_rows(gaps, genes$names), ". They keep their fold changes, ",
      "under a prior that allows for its being missing."
    )
  }
  list(table = table, formula = formula)
}

is_from_counts <- function(fit) {
  inherits(fit, "cfmodel") && isTRUE(fit[["from_counts"]])
}

# For cf_compare(): the formulas, ranked by the likelihood of the fit's counts.
compare_covariates <- function(formulas, labels, fit, methods, groups, seed, options) {
  if (!is.null(groups)) {
    refuse("option", "A fit from counts is compared gene by gene. Leave groups out.")
  }
  table <- read_table(fit$data)
  problems <- unname(Map(function(formula, number) {
    encode_design(build_design(shrinkage_formula(formula), table, "gaussian", prefix = number))
  }, formulas, seq_along(formulas)))
  reply <- ask_python("count_compare", c(encode_settings("gaussian", "drop", seed, options), list(
    problems = problems, variables = do.call(c, lapply(problems, `[[`, "variables")),
    method = "anchored", methods = encode_option(methods, "methods"),
    fit = list(saved = fit$saved, variables = describe_variables(fit$design), table = NULL)
  )))
  reply$formula <- labels[reply$formula]
  reply$converged <- reply$converged == 1
  list2DF(reply)
}
