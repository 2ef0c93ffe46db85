#' Standard deviations, group effects and unusual units
#'
#' These need the default or the linear method. Standard deviations and effects are on the link
#' scale: that of the log for rates and variances, and of the logit for probabilities.
#'
#' @param x A fit from [cfmodel()].
#' @param term A grouping term, as `cf_variance_components()` or `summary()` names it.
#' @param level The intervals' probability.
#' @param part `"location"`, `"null"`, `"spread"` or `"side"`, as in [plot.cfmodel()]. The default
#'   is the first of these that the term acts on.
#' @return Each returns a data frame.
#'
#'   `cf_variance_components()` has `sd`, `lower` and `upper`. Its row `unit` is the spread of the
#'   units about their prior's centre, and each grouping term has a row. `lower` can be zero. An
#'   `ar1` term adds `correlation`, that of its effects at times which are `step` apart.
#'
#'   `cf_group_effects()` has each level's `effect`, with `se`, `lower` and `upper`. An effect is a
#'   departure from what the covariates predict. For the level of a group's units themselves, see
#'   [cf_average()].
#'
#'   `cf_diagnostics()` has the data's rows. `z` is the normal quantile of the response's place
#'   under the prior fitted without that unit, and `pvalue` is two-sided. A count takes the middle
#'   of its own chance.
#' @seealso `plot(fit, "funnel")`, in [plot.cfmodel()].
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' schools <- data.frame(district = gl(12, 8), se = runif(96, 0.2, 0.6))
#' schools$y <- rnorm(96, rnorm(12)[schools$district], sqrt(0.1 + schools$se^2))
#' fit <- cfmodel(y ~ s(district, bs = "re") | se^2, schools)
#' cf_variance_components(fit)
#' cf_group_effects(fit, "district")
#' subset(cf_diagnostics(fit), pvalue < 0.05)
#' @export
cf_variance_components <- function(x, level = 0.95) {
  labelled_frame(ask_fit("variance_components", x, alpha = 1 - check_level(level)))
}

#' @rdname cf_variance_components
#' @export
cf_group_effects <- function(x, term, level = 0.95, part = NULL) {
  if (missing(term) || !is_text(term)) {
    refuse("option", 'term must name one grouping term in quotes, as in term = "district".')
  }
  part <- encode_option(part, "part")
  reply <- ask_fit("group_effects", x, term = term, alpha = 1 - check_level(level), part = part)
  labelled_frame(reply)
}

#' @rdname cf_variance_components
#' @export
cf_diagnostics <- function(x) {
  unit_frame(ask_fit("diagnostics", x), x$design$row_names)
}
