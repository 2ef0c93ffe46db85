#' The units' posteriors
#'
#' Results have a row for each row of the data, in order, with `NA` where a row was dropped. They
#' describe the effect (`"gaussian"`), the rate per unit of exposure (`"poisson"`), the probability
#' (`"binomial"`) or the variance (`"gamma"`). `fitted()` gives the shrunken estimates too, and
#' `residuals()` gives the raw estimates less the shrunken ones.
#'
#' @param object,x A fit from [cfmodel()].
#' @param newdata New units, with their response and noise part. A table of covariates alone gets
#'   the prior, and so does a unit with an infinite variance, or an exposure or trials of 0. Any
#'   other incomplete row gives `NA`, with a warning if [cf_prior()] could serve it. A fit from read
#'   counts takes a table of its own genes, named by its rows or in a column.
#' @param se.fit Whether to return the posterior standard deviations as well.
#' @param interval `"confidence"` adds equal-tailed posterior intervals.
#' @param level The intervals' probability.
#' @param type Only `"response"`. Unlike [glm()]'s, a rate is not multiplied by the exposure.
#' @param threshold With a positive threshold, `lfsr` and `svalue` count an effect smaller than this
#'   as an error too. The default is 0, or for the fit of [cf_shrink()] its `lfcThreshold`.
#' @param row.names,optional As in [as.data.frame()].
#' @param ... Not used.
#' @return `predict()` returns the shrunken estimates or, with an interval, a matrix of `fit`, `lwr`
#'   and `upr`. With `se.fit = TRUE` that is the element `fit` of a list that also has `se.fit`.
#'
#'   `as.data.frame()` returns `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`. The Gaussian
#'   family adds `lfsr`, the chance that the sign is wrong, and `svalue`, the mean `lfsr` of the
#'   units that are at least as certain. A fit with `null` has both in any family, and also `lfdr`,
#'   the chance of an exact null, and its running mean `qvalue`.
#' @export
predict.cfmodel <- function(object, newdata = NULL,
                            se.fit = FALSE, # nolint: object_name_linter.
                            interval = c("none", "confidence"), level = 0.95, type = "response",
                            ...) {
  check_no_dots(...)
  choose_one(type, "response", "type", " For another scale, transform quantile() or cf_draws().")
  interval <- choose_one(interval, c("none", "confidence"), "interval")
  with_se <- check_flag(se.fit, "se.fit")
  units <- units_of(object, newdata)
  if (interval == "none") {
    columns <- ask_units("predict", units)
    fit <- by_unit_names(columns$mean, units)
  } else {
    columns <- unit_columns(units, level)
    fit <- cbind(fit = columns$mean, lwr = columns$mean_ci_lower, upr = columns$mean_ci_upper)
    rownames(fit) <- units$row_names
  }
  if (with_se) list(fit = fit, se.fit = by_unit_names(columns$mean_se, units)) else fit
}

#' @rdname predict.cfmodel
#' @export
fitted.cfmodel <- function(object, newdata = NULL, ...) {
  warn_of_dots(...)
  if (is_text(newdata)) {
    caution(
      "unused_argument",
      "newdata is ignored, since it is not a table. fitted() has no choice of type."
    )
    newdata <- NULL
  }
  if (is.null(newdata)) object$fitted.values else stats::predict(object, newdata)
}

#' @rdname predict.cfmodel
#' @export
residuals.cfmodel <- function(object, type = "response", ...) {
  warn_of_dots(...)
  if (!is_text(type) || is.na(pmatch(type, "response"))) {
    caution(
      "unused_argument",
      'type is ignored, since the only one is "response". For standardised residuals, see ',
      'plot(fit, "qq").'
    )
  }
  object$residuals
}

#' @rdname predict.cfmodel
#' @export
as.data.frame.cfmodel <- function(x,
                                  row.names = NULL, # nolint: object_name_linter.
                                  optional = FALSE, ..., newdata = NULL, level = 0.95,
                                  threshold = NULL) {
  warn_of_dots(..., harmless = c("stringsAsFactors", "check.names", "validRN"))
  units <- units_of(x, newdata)
  names <- if (is.null(row.names)) units$row_names else as.character(row.names)
  unit_frame(unit_columns(units, level, threshold), names)
}

#' @export
as.data.frame.cfmodel_prior <- as.data.frame.cfmodel

unit_columns <- function(units, level = 0.95, threshold = NULL) {
  calls <- units$fit[["calls"]] # what cf_shrink() was asked for
  threshold <- check_threshold(threshold %||% calls$threshold %||% 0)
  columns <- if (check_level(level) == 0.95 && threshold == 0 && has_kept_table(units)) {
    deliver(units$fit$kept$posterior)
  } else {
    ask_units("posterior", units, alpha = 1 - level, threshold = threshold)
  }
  withheld <- withheld_rows(units, calls$withheld)
  if (length(withheld) > 0) withhold(columns, withheld) else columns
}

# Those of the units that are `genes` to which cf_shrink() gives no s-value.
withheld_rows <- function(units, genes) {
  if (is.null(units$sums) && !units$prior) {
    if (is.null(units$table)) genes else which(units$table[["places"]] %in% genes)
  }
}

# A fit keeps the usual table of its own units, and of no others.
has_kept_table <- function(units) {
  !is.null(units$fit$kept) && !units$prior && is.null(units$table) && is.null(units$sums)
}
