#' Check whether a formula is too simple
#'
#' Tests the prior's centre and spread against the noise, each straight line against a curve, and
#' each pair of covariates against their interaction. A large table shows faults that do no harm,
#' so go by `coverage`. Under 0.85, [cfmodel()] warns by itself.
#'
#' A part that no term could move is not tested: a fixed centre, unless the sides are learnt, and
#' the spread with `method = "linear"`. At most 20,000 rows are used.
#'
#' @param x A fit from [cfmodel()], by the default or the linear method, and not across conditions.
#' @return A data frame, with the worst fault first. `against` is the noise, a covariate or a pair.
#'   `part` is `"centre"` or `"spread"`, and `pvalue` tests for a trend in it. Where that is under
#'   0.002, `coverage` estimates how often the 95% intervals cover in their worst fifth of the
#'   units. `advice` is the term to add, or the reason to add none.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' units <- data.frame(x = runif(500, -2, 2), se = runif(500, 0.2, 0.6))
#' units$y <- rnorm(500, units$x^2 / 2, sqrt(0.5 + units$se^2))
#' cf_check(cfmodel(y ~ x | se^2, units))
#' @export
cf_check <- function(x) {
  list2DF(ask_fit("check", x))
}
