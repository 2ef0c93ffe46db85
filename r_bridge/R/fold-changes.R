#' Estimate and shrink fold changes from read counts
#'
#' The counts are negative binomial. Each gene's dispersion and other coefficients are integrated
#' out, so its s-value allows for how little a few replicates say about them. DESeq2 and edgeR are
#' not needed.
#'
#' An object gives the counts and the normalisation that its own package would use, and `summary()`
#' names that normalisation. Transcript lengths from tximport or tximeta are used as in DESeq2.
#'
#' @param counts Raw counts: a dense or sparse matrix with a row for each gene, a
#'   `SummarizedExperiment` of any kind, a `DGEList`, or the list that `tximport()` returns.
#'   Estimated counts, as from Salmon, are rounded.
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
#' @param size_factors One for each sample, which any transcript lengths then multiply, or a matrix
#'   with one for each count. The default is the object's own normalisation. Failing that it is the
#'   median of ratios or, where counts are low, totals in which no gene dominates.
#' @param controls The names or positions of genes that are known not to change, or a logical
#'   vector that marks them. The size factors then come from these alone.
#' @param null The value that a fold change may equal exactly. With `NULL`, the prior's centre is
#'   estimated.
#' @param sides How real changes divide about the null, as in [cfmodel()]. A screen whose effects
#'   all go one way also needs `controls`.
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
                                formula = ~ s(expr), data = NULL, size_factors = NULL, null = 0,
                                controls = NULL, sides = "equal") {
  formula <- if (missing(formula)) default_covariates() else as_formula(formula, parent.frame())
  formula <- shrinkage_formula(formula)
  experiment <- read_experiment(counts)
  reads <- experiment$counts
  samples <- if (is.null(samples)) experiment$samples else matched_samples(samples, reads)
  design <- design %||% experiment$design
  experiment[c("design", "contrast")] <- design_and_contrast(design, contrast, samples, reads)
  genes <- ask_about_genes(
    "count_likelihoods", rownames(reads),
    experiment = encode_experiment(experiment), check = TRUE,
    size_factors = if (!is.null(size_factors)) encode_array(matched_factors(size_factors, reads)),
    controls = if (!is.null(controls)) encode_controls(controls, reads)
  )
  genes$annotation <- experiment$annotation
  call <- portable_gene_call(match.call(), "cf_fit_fold_changes")
  options <- c(if (!is.null(null)) list(null = null), list(sides = sides))
  fit_genes(list(genes), formula, data, options, call)
}

matched_samples <- function(samples, counts) {
  table <- read_table(samples, "samples")
  samples <- list2DF(Filter(is.atomic, table$columns))
  own <- table$row_names
  names <- colnames(counts)
  if (is.null(own) && !is.null(names)) {
    # A column of the samples' names serves as well as row names do.
    own <- Find(function(column) setequal(column, names) && !anyDuplicated(column), samples)
  }
  check_upright(counts, nrow(samples), own)
  if (is.null(own) || is.null(names)) {
    if (nrow(samples) != ncol(counts)) {
      refuse(
        "data", "counts has ", ncol(counts), " columns, and samples has ", nrow(samples),
        " rows. Give one row for each column."
      )
    }
    return(samples)
  }
  if (!setequal(own, names) || anyDuplicated(names)) {
    odd <- c(setdiff(names, own), setdiff(own, names), names[duplicated(names)])
    refuse(
      "data", "The column names of counts and the row names of samples must be the same, each ",
      "once. Rename or drop these: ", toString(odd, width = 100), "."
    )
  }
  samples[match(names, own), , drop = FALSE]
}

check_upright <- function(counts, count, names) {
  by_name <- !is.null(names) && setequal(names, rownames(counts))
  if (count == nrow(counts) && (count != ncol(counts) || by_name)) {
    refuse("data", "The counts have a row for each sample, and need columns. Pass t(counts).")
  }
}

matched_factors <- function(given, counts) {
  places <- function(own, wanted) {
    if (is.null(own) || is.null(wanted) || identical(own, wanted)) TRUE else match(wanted, own)
  }
  if (length(dim(given)) == 2) {
    given <- as.matrix(given)
    rows <- places(rownames(given), rownames(counts))
    given <- given[rows, places(colnames(given), colnames(counts)), drop = FALSE]
  } else {
    given <- given[places(names(given), colnames(counts))]
  }
  if (!is.numeric(given) || (is.null(dim(given)) && anyNA(given))) {
    refuse("data", "size_factors must be numbers, and any names must be those of the counts.")
  }
  given
}

# As names, or as a flag for each gene.
encode_controls <- function(controls, counts) {
  if (is.logical(controls) && !anyNA(controls)) {
    by_name <- !is.null(names(controls)) && !is.null(rownames(counts))
    return(if (by_name) encode_text(names(which(controls))) else as.list(unname(controls)))
  }
  if (is.numeric(controls) && all(controls %in% seq_len(nrow(counts)))) {
    return(as.list(seq_len(nrow(counts)) %in% controls))
  }
  if (!inherits(controls, c("character", "factor")) || anyNA(controls)) {
    refuse("data", "controls must be genes' names or positions, or TRUE or FALSE for each gene.")
  }
  encode_text(controls)
}

# The model matrix and the contrast's weights. R evaluates a formula's variables, so that any
# function works, and Python codes and checks them.
design_and_contrast <- function(design, contrast, samples, counts) {
  if (is.matrix(design) && is.numeric(design)) {
    design <- rows_by_sample(design, colnames(counts))
    if (nrow(design) != ncol(counts) || !all(is.finite(design))) {
      refuse("data", "The design matrix needs a row of finite numbers for each sample.")
    }
    return(list(design, contrast_weights(contrast, design)))
  }
  frame <- design_frame(design, samples)
  terms <- attr(frame, "terms")
  members <- lapply(seq_along(labels(terms)), function(j) attr(terms, "factors")[, j] > 0)
  reply <- ask_python("count_design", list(
    contrast = encode_contrast(contrast), size = nrow(frame),
    terms = c(
      if (attr(terms, "intercept")) list(list()),
      lapply(members, function(each) encode_text(names(frame)[each]))
    ),
    columns = lapply(frame[Reduce(`|`, members, FALSE)], function(column) {
      encode_column(if (is.logical(column)) factor(column) else column)
    })
  ))
  list(matrix(reply$design, nrow(frame)), reply$contrast)
}

design_frame <- function(design, samples) {
  if (is_text(design)) {
    design <- tryCatch(stats::as.formula(design, globalenv()), error = function(error) NULL)
  }
  if (!inherits(design, "formula") || length(design) != 2) {
    refuse("formula", "design must be a one-sided formula such as ~ cell + dex, or a model matrix.")
  }
  ask_python("count_terms", list(design = deparse1(design)))
  if (is.null(samples)) {
    refuse("data", "Give samples, a data frame that describes each column of counts.")
  }
  if (length(unknown <- setdiff(all.vars(design), c(names(samples), "."))) > 0) {
    refuse(
      "formula", "The design names ", toString(unknown), ", which the samples lack. Their columns ",
      "are: ", toString(names(samples), width = 120), "."
    )
  }
  stats::model.frame(design, samples, na.action = stats::na.pass)
}

# A model matrix whose rows bear the samples' names is matched by them, unless they are only the
# row numbers that model.matrix() gives.
rows_by_sample <- function(design, names) {
  own <- rownames(design)
  named <- !identical(own, as.character(seq_along(own))) && length(own) == length(names)
  rows <- if (named) places_by_name(own, names)
  if (is.null(rows)) design else design[rows, , drop = FALSE]
}

contrast_weights <- function(contrast, design) {
  request <- list(contrast = encode_contrast(contrast), names = encode_names(design))
  ask_python("count_contrast", request)
}

# In the forms that Python reads. makeContrasts() gives named weights as a matrix of one column.
encode_contrast <- function(contrast) {
  if (is.list(contrast) && is.character(unlist(contrast))) {
    return(lapply(unname(contrast), function(side) encode_text(as.character(side))))
  }
  if (!is.numeric(contrast)) {
    three <- is.character(contrast) && length(contrast) == 3
    return(if (three) encode_text(contrast) else if (is_text(contrast)) unname(contrast))
  }
  contrast <- drop(contrast)
  if (anyDuplicated(names(contrast))) {
    refuse("option", "The contrast repeats a coefficient. Name each once.")
  }
  as.list(replace(contrast, is.na(contrast), NaN))
}

is_from_counts <- function(fit) {
  inherits(fit, "cfmodel") && isTRUE(fit[["from_counts"]])
}
