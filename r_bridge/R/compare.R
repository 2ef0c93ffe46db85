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
  labels <- unname(vapply(formulas, deparse1, ""))
  named <- nzchar(names(formulas))
  labels[named] <- as.character(names(formulas))[named]
  if (length(labels) == 0 || anyDuplicated(labels)) {
    refuse("option", "Give one or more formulas, each of them once.")
  }
  if (is_from_counts(data)) {
    return(compare_covariates(formulas, labels, data, methods, substitute(groups), seed, list(...)))
  }
  family <- family_name(family)
  wide <- lengthened(formulas, data, family, list(...))
  options <- wide$options %||% list(...)
  table <- read_table(wide$data %||% data)
  named <- option_variables(options, names(table$columns))
  designs <- with_recipe(data, unname(Map(function(formula, number) {
    build_design(formula, table, family, options[["censored"]], prefix = number, labels = named)
  }, formulas, seq_along(formulas))))
  problems <- lapply(designs, encode_design)
  groups <- read_labels(substitute(groups), "groups", table$columns, parent.frame(), designs[[1]])
  reply <- ask_python("compare", c(encode_settings(family, missing, seed, options), list(
    problems = problems, variables = do.call(c, lapply(problems, `[[`, "variables")),
    groups = if (!is.null(groups)) encode_numbers(as.integer(groups) - 1),
    methods = encode_option(methods %||% if (several) "anchored", "methods")
  )))
  reply$formula <- if (several) labels[reply$formula]
  reply$converged <- reply$converged == 1
  list2DF(reply)
}
