#' Values relative to what was expected
#'
#' The posterior of each unit's value less `to` (the Gaussian family), or divided by it (the
#' others). Its ranks, chances and totals are net of `to`, such as a hospital's expected risk.
#'
#' `lfsr` is then measured from `to`. `lfdr` remains the chance of the fit's own null.
#'
#' @param x A fit from [cfmodel()], a prior from [cf_prior()], or sums from [cf_total()].
#' @param to A value for each row, or one number. Like `weights` in [lm()], it is looked for among
#'   the data's columns first. It is taken as known, and for a ratio it must be positive. A row
#'   where it is missing has no result.
#' @param newdata New units, as in [predict.cfmodel()].
#' @return An object with the rows of `x`, for `as.data.frame()`, `confint()`, `quantile()`,
#'   [cf_prob()], [cf_draws()], [cf_ranks()] and [cf_total()].
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' hospitals <- data.frame(risk = runif(60, 0.05, 0.3), patients = rpois(60, 200))
#' hospitals$deaths <- rbinom(60, hospitals$patients, hospitals$risk * rgamma(60, 30, 30))
#' fit <- cfmodel(deaths ~ qlogis(risk) | patients, hospitals, family = binomial)
#' net <- cf_relative(fit, risk)
#' head(cf_ranks(net))
#' head(cf_prob(net, lower = 1))
#' @export
cf_relative <- function(x, to, newdata = NULL) {
  units <- with_new_data(units_of(x, newdata), newdata)
  if (!missing(to)) {
    to <- row_values(substitute(to), "to", data_columns(units), parent.frame(), units, TRUE)
  }
  if (missing(to) || !is.numeric(to)) {
    refuse("option", "to must be a numeric column, a number for each row, or one number.")
  }
  units$sums <- c(units$sums, list(list(to = encode_numbers(to))))
  kind <- if (units$fit$family == "gaussian") "Differences" else "Ratios"
  derived(units, kind, "cfmodel_relative")
}
