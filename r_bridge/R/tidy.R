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
#' @param data The table that was fitted, or another with the same rows in the same order.
#' @param newdata New units, as in [predict.cfmodel()].
#' @param ... Not used.
#' @return `tidy()` has a row for each coefficient. Those of basis functions have no test.
#'
#'   `glance()` has one row. Its `risk` is the cross-validated risk as a share of the raw
#'   estimates'.
#'
#'   `augment()` adds each unit's posterior to the data, as `.fitted`, `.se.fit`, `.lower` and
#'   `.upper`; `.lfsr` and `.svalue` for the Gaussian family; and `.resid` for the fitted units.
#' @export
tidy.cfmodel <- function(x,
                         conf.int = FALSE, conf.level = 0.95, # nolint: object_name_linter.
                         ...) {
  table <- coefficient_matrix(x)
  colnames(table) <- c("estimate", "std.error", "statistic", "p.value")
  if (conf.int) {
    bounds <- stats::confint(x, level = conf.level)
    table <- cbind(table, conf.low = bounds[, 1], conf.high = bounds[, 2])
  }
  data.frame(term = as.character(names(x$coefficients)), table, row.names = NULL)
}

#' @rdname tidy.cfmodel
#' @export
glance.cfmodel <- function(x, ...) {
  list2DF(x[c("family", "method", "nobs", "df_model", "risk", "risk_se", "converged")])
}

#' @rdname tidy.cfmodel
#' @export
augment.cfmodel <- function(x, data = x$data, newdata = NULL,
                            conf.level = 0.95, # nolint: object_name_linter.
                            ...) {
  check_no_dots(...)
  added <- posterior_columns(x, newdata, conf.level)
  names(added) <- c(".fitted", ".se.fit", ".lower", ".upper", ".lfsr", ".svalue")[seq_along(added)]
  if (is.null(newdata)) {
    added$.resid <- unname(x$residuals)
    check_same_rows(x, read_table(data))
  }
  frame <- if (is.null(newdata)) data else newdata
  if (!is.data.frame(frame)) {
    table <- read_table(frame)
    flat <- Filter(function(column) length(column) == length(added$.fitted), table$columns)
    return(unit_frame(utils::modifyList(flat, added), table$row_names))
  }
  for (name in names(added)) {
    frame[[name]] <- added[[name]]
  }
  frame
}

check_same_rows <- function(fit, table) {
  names <- list(table$row_names, fit$design$row_names)
  renamed <- all(lengths(names) > 0) && !identical(names[[1]], names[[2]])
  if (renamed || any(table$size != fit$design$size)) {
    refuse("data", "data must have the fitted rows, in order. Pass other rows as newdata.")
  }
}
