#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance

#' @importFrom generics augment
#' @export
generics::augment

#' A fit as tidy data frames
#'
#' @param x A fit from [cfmodel()].
#' @param conf.int Whether to add the coefficients' Wald intervals.
#' @param conf.level The level of the intervals.
#' @param exponentiate Whether to give the estimates and their intervals as ratios. The standard
#'   errors stay on the log scale, as in broom.
#' @param data The table that was fitted, with its rows in the same order. By default it is the
#'   fit's own. A fit that was read from a file has only the formula's columns, unless the table
#'   that its call names is at hand and unchanged.
#' @param newdata New units, as in [predict.cfmodel()].
#' @param ... Not used.
#' @return `tidy()` has a row for each coefficient. Those of basis functions have no test.
#'
#'   `glance()` has one row. Its `risk` is the cross-validated risk as a share of the raw
#'   estimates'. `prior_sd` is the typical between-unit standard deviation, on the log or logit
#'   scale where the parameter is bounded. `null_share` is the prior chance of a null, averaged over
#'   the units. Each is `NA` where it does not apply.
#'
#'   `augment()` adds each unit's posterior to the data, as `.fitted`, `.se.fit`, `.lower` and
#'   `.upper`; `.lfsr` and `.svalue` for the Gaussian family or with `null`; `.lfdr` and
#'   `.qvalue` with `null`; and `.resid` for the fitted units.
#' @export
tidy.cfmodel <- function(x,
                         conf.int = FALSE, conf.level = 0.95, # nolint: object_name_linter.
                         exponentiate = FALSE, ...) {
  warn_of_dots(...)
  table <- coefficient_matrix(x)
  colnames(table) <- c("estimate", "std.error", "statistic", "p.value")
  if (check_flag(conf.int, "conf.int")) {
    bounds <- stats::confint(x, level = conf.level)
    table <- cbind(table, conf.low = bounds[, 1], conf.high = bounds[, 2])
  }
  if (check_flag(exponentiate, "exponentiate")) {
    scaled <- colnames(table) %in% c("estimate", "conf.low", "conf.high")
    table[, scaled] <- exp(table[, scaled])
  }
  data.frame(term = as.character(names(x$coefficients)), table, row.names = NULL)
}

#' @rdname tidy.cfmodel
#' @export
glance.cfmodel <- function(x, ...) {
  warn_of_dots(...)
  columns <- c(
    "family", "method", "nobs", "df_model", "risk", "risk_se", "converged", "prior_sd", "null_share"
  )
  list2DF(sapply(columns, function(name) x[[name]] %||% NA_real_, simplify = FALSE))
}
