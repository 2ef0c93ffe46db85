#' The units' posteriors
#'
#' Results have a row for each row of the data, in order, with `NA` where a row was dropped. They
#' describe the effect (`"gaussian"`), the rate per unit of exposure (`"poisson"`) or the variance
#' (`"gamma"`). `fitted()` gives the shrunken estimates too, and `residuals()` gives the raw
#' estimates less the shrunken ones.
#'
#' @param object,x A fit from [cfmodel()].
#' @param newdata New units, with their response and noise part. An infinite variance gives the
#'   prior at a unit's covariates.
#' @param se.fit Whether to return the posterior standard deviations as well.
#' @param interval `"confidence"` adds equal-tailed posterior intervals.
#' @param level The intervals' probability.
#' @param threshold With a positive threshold, `lfsr` and `svalue` count an effect smaller than this
#'   as an error too.
#' @param row.names,optional As in [as.data.frame()].
#' @param ... Not used.
#' @return `predict()` returns the shrunken estimates or, with an interval, a matrix of `fit`, `lwr`
#'   and `upr`. With `se.fit = TRUE` that is the element `fit` of a list that also has `se.fit`.
#'
#'   `as.data.frame()` returns `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`. The Gaussian
#'   family adds `lfsr`, the chance that the sign is wrong, and `svalue`, the mean `lfsr` of the
#'   units that are at least as certain.
#' @export
predict.cfmodel <- function(object, newdata = NULL,
                            se.fit = FALSE, # nolint: object_name_linter.
                            interval = c("none", "confidence"), level = 0.95, ...) {
  check_no_dots(...)
  row_names <- unit_names(object, newdata)
  if (match.arg(interval) == "none") {
    units <- ask_fit("predict", object, newdata)
    fit <- stats::setNames(units$mean, row_names)
  } else {
    units <- posterior_columns(object, newdata, level)
    fit <- cbind(fit = units$mean, lwr = units$mean_ci_lower, upr = units$mean_ci_upper)
    rownames(fit) <- row_names
  }
  if (se.fit) list(fit = fit, se.fit = stats::setNames(units$mean_se, row_names)) else fit
}

#' @rdname predict.cfmodel
#' @export
as.data.frame.cfmodel <- function(x,
                                  row.names = NULL, # nolint: object_name_linter.
                                  optional = FALSE, ..., newdata = NULL, level = 0.95,
                                  threshold = 0) {
  columns <- posterior_columns(x, newdata, level, threshold)
  unit_frame(columns, if (is.null(row.names)) unit_names(x, newdata) else as.character(row.names))
}

posterior_columns <- function(object, newdata = NULL, level = 0.95, threshold = 0) {
  if (check_threshold(threshold) > 0 && object$family != "gaussian") {
    refuse("option", "Only the gaussian family has signs to get wrong. Leave the threshold out.")
  }
  ask_fit("posterior", object, newdata, alpha = 1 - check_level(level), threshold = threshold)
}

unit_names <- function(object, newdata) {
  if (is.null(newdata)) object$design$row_names else read_table(newdata, "newdata")$row_names
}
