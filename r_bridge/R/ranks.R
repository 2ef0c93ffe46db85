#' A league table
#'
#' Ranks the units by their true values, allowing for each one's uncertainty. The largest has rank
#' 1. The same fit always gives the same table. Where the model has groups, for totals, and in up
#' to 5,000 rows with `across`, the ranks count the error that is shared.
#'
#' @param x A fit from [cfmodel()], or the result of [cf_total()] or [cf_relative()].
#' @param level The probability of each rank's interval.
#' @param top If given, the table has each unit's chance of being among this many largest.
#' @param newdata Other units, which are ranked among themselves.
#' @return A data frame with the data's rows. `rank` is the expected rank, with an interval from
#'   `lower` to `upper`. `top` adds `prob_top`.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' players <- data.frame(tries = rpois(40, 60))
#' players$hits <- rbinom(40, players$tries, rbeta(40, 8, 20))
#' fit <- cfmodel(hits ~ 1 | tries, players, family = binomial)
#' head(cf_ranks(fit, level = 0.9, top = 5))
#' @export
cf_ranks <- function(x, level = 0.95, top = NULL, newdata = NULL) {
  units <- units_of(x, newdata)
  columns <- ask_units(
    "ranks", units,
    alpha = 1 - check_level(level), top = encode_option(top, "top")
  )
  unit_frame(columns, units$row_names)
}
