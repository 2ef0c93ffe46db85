#' Rank methods or formulas on your own data
#'
#' Fits several methods or formulas, and tabulates their cross-validated risks, the best first.
#'
#' The risk takes the covariates to be free of the response's noise. A covariate that shares that
#' noise, such as one computed from the same sample as the response, predicts the error and so wins
#' falsely.
#'
#' @inheritParams cfmodel
#' @param formula A formula, or a list of them with the same response and noise. All are fitted to
#'   the rows that are complete for every one.
#' @param data As in [cfmodel()], or a fit from [cf_fit_fold_changes()]. The formulas are then
#'   one-sided, and `gap` is the shortfall in the log likelihood less `df_model`.
#' @param methods The methods to fit. The default is all that suit the data or, for a list of
#'   formulas, the default method alone.
#' @param groups A label for each row, given as `by` is in [cf_total()]. Whole groups are then left
#'   out, in up to 10 folds, so the risk is that in new groups. This shows a covariate that only
#'   tells the groups apart.
#' @param ... Options, as in [cfmodel()]. Each goes to the methods that have it.
#' @return A data frame with a row for each `method`, and for each `formula` of a list, under its
#'   name if it has one. `risk` is a share of the raw estimates' risk, with the standard error
#'   `risk_se`. `gap` is the excess over the best fit. Judge it by `gap_se`, as the fits share their
#'   noise. `df_model` and `converged` describe each fit.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' units <- data.frame(x = runif(300))
#' units$y <- rnorm(300, sin(5 * units$x), 1.1)
#' cf_compare(y ~ s(x) | 1, units, methods = c("anchored", "linear", "mle"))
#' cf_compare(list(y ~ 1 | 1, y ~ x | 1, y ~ s(x) | 1), units)
#' @export
cf_compare <- function(formula, data = NULL, family = "gaussian", methods = NULL,
                       missing = "drop", seed = 0, ..., groups = NULL) {
  refuse_foreign_arguments(...names())
  given <- argument_value(formula, "formula", formula_rule)
  several <- is.vector(given, "list") || (is.character(given) && length(given) > 1)
  formulas <- lapply(if (several) given else list(given), as_formula, parent.frame())
  labels <- formula_labels(formulas)
  fit <- if (is_from_counts(data)) data
  if (!is.null(fit)) {
    if (!is.null(substitute(groups))) {
      refuse("option", "A fit from counts is compared gene by gene. Leave groups out.")
    }
    formulas <- lapply(formulas, shrinkage_formula)
    data <- fit$data
    family <- "gaussian"
    missing <- "drop"
    several <- TRUE
  }
  family <- family_name(family)
  read <- read_formulas(formulas, data, family, list(...), seq_along(formulas))
  problems <- lapply(read$designs, encode_design)
  columns <- read$table$columns
  groups <- read_labels(substitute(groups), "groups", columns, parent.frame(), read$designs[[1]])
  variables <- lapply(c(read$designs, list(fit$design)), describe_variables)
  reply <- ask_python("compare", c(encode_settings(family, missing, seed, read$options), list(
    problems = problems, variables = do.call(c, variables), saved = fit$saved,
    from_counts = !is.null(fit), groups = encode_column(groups)$values,
    methods = encode_option(methods %||% if (several) "anchored", "methods")
  )))
  reply$formula <- if (several) labels[reply$formula]
  reply$converged <- reply$converged == 1
  list2DF(reply)
}

formula_labels <- function(formulas) {
  labels <- unname(vapply(formulas, deparse1, ""))
  named <- nzchar(names(formulas))
  labels[named] <- as.character(names(formulas))[named]
  if (length(labels) == 0 || anyDuplicated(labels)) {
    refuse("option", "Give one or more formulas, each of them once.")
  }
  labels
}
