#' Totals, averages and benchmarking
#'
#' `cf_total()` and `cf_average()` give the posterior of weighted sums of the units. One fitted
#' prior serves every unit, so their errors do not cancel, and the intervals allow for that. They
#' need the default or the linear method.
#'
#' Put the grouping in the formula, as `s(region, bs = "re")`. Otherwise real differences between
#' its levels are shrunk away, and a warning says so if the data show them.
#'
#' `cf_benchmark()` moves the estimates so that their weighted average is a known figure. Each moves
#' in proportion to its weight times its posterior variance, and stays in the family's range.
#'
#' For the gamma family, a sum of several units is estimated by its posterior mean. That is more
#' than the sum of their estimates, which are `1 / E(1 / variance)`.
#'
#' @param x A fit from [cfmodel()], a prior from [cf_prior()] for unsampled units, other totals, or
#'   values from [cf_relative()].
#' @param by A label for each row. By default there is one sum. Like `weights` in [lm()], it is
#'   looked for among the data's columns first. It may also be a column's name in quotes, or a
#'   formula such as `~ region`. A fit from [readRDS()] has only the formula's columns.
#' @param weights A number for each row, given as `by` is; by default 1. They may be negative, for a
#'   difference, or `TRUE` and `FALSE`, for a subset. A dropped row must have a weight of 0.
#' @param target The known average. With `by` it may be one for each level, by name or in order.
#' @param newdata New units, as in [predict.cfmodel()].
#' @param object The result of `cf_total()` or `cf_average()`.
#' @param parm Which sums, by name or position. The default is all.
#' @param level The intervals' probability.
#' @param ... Not used.
#' @return `cf_total()` and `cf_average()` return an object with a row for each level of `by`, for
#'   `as.data.frame()`, `confint()`, `quantile()`, [cf_prob()], [cf_draws()] and [cf_ranks()].
#'
#'   `cf_benchmark()` returns an estimate for each row.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' areas <- data.frame(region = gl(4, 25), urban = runif(100), expected = runif(100, 1, 20))
#' areas$cases <- rpois(100, areas$expected * rgamma(100, 4, 4 - 2 * areas$urban))
#' fit <- cfmodel(cases ~ urban | expected, areas, family = poisson)
#' rates <- cf_average(fit, by = region, weights = expected)
#' rates
#' cf_prob(cf_total(rates, weights = c(1, -1, 0, 0)), lower = 0)
#' head(cf_benchmark(fit, 1.4, weights = expected))
#' @export
cf_total <- function(x, by = NULL, weights = NULL, newdata = NULL) {
  add_up(x, substitute(by), substitute(weights), newdata, parent.frame(), average = FALSE)
}

#' @rdname cf_total
#' @export
cf_average <- function(x, by = NULL, weights = NULL, newdata = NULL) {
  add_up(x, substitute(by), substitute(weights), newdata, parent.frame(), average = TRUE)
}

#' @rdname cf_total
#' @export
cf_benchmark <- function(x, target, by = NULL, weights = NULL, newdata = NULL) {
  units <- units_of(x, newdata)
  rows <- read_grouping(units, newdata, substitute(by), substitute(weights), parent.frame())
  if (!is.numeric(target)) {
    refuse("option", "target must be a number, or one for each level of by.")
  }
  moved <- ask_units(
    "benchmark", units,
    target = encode_numbers(target), levels = if (!is.null(rows$by)) encode_text(names(target)),
    grouping = lapply(rows, encode_column)
  )
  stats::setNames(moved, units$row_names)
}

#' @rdname cf_total
#' @export
confint.cfmodel_totals <- function(object, parm, level = 0.95, ...) {
  check_no_dots(...)
  bounds <- stats::quantile(object, (1 + c(-1, 1) * check_level(level)) / 2)
  colnames(bounds) <- sub("%", " %", colnames(bounds), fixed = TRUE)
  if (missing(parm)) bounds else chosen_rows(bounds, parm, "of sums")
}

#' @export
as.data.frame.cfmodel_totals <- as.data.frame.cfmodel

#' @export
quantile.cfmodel_totals <- quantile.cfmodel

#' @export
print.cfmodel_totals <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  check_no_dots(..., harmless = print_arguments)
  kind <- x$kind %||% if (x$average) "Averages" else "Totals" # as version 0.3 saved it
  writeLines(paste0(kind, " under ", deparse1(x$units$fit$formula), ", with 95% intervals"))
  columns <- stats::setNames(x$columns, c("mean", "sd", "lower", "upper"))
  print_head(unit_frame(columns, x$units$row_names), 20, digits)
  invisible(x)
}

add_up <- function(x, by, weights, newdata, env, average) {
  units <- units_of(x, newdata)
  rows <- read_grouping(units, newdata, by, weights, env)
  labels <- levels(rows$by) %||% if (average) "average" else "total"
  step <- c(lapply(rows, encode_column), average = average)
  units[c("size", "row_names", "data")] <- list(length(labels), labels, data.frame())
  units$shape <- NULL
  first <- units
  first$sums <- c(units$sums, list(c(step, is_new = TRUE, name = grouping_name(by))))
  units$sums <- c(units$sums, list(step))
  derived(units, if (average) "Averages" else "Totals", asked = first)
}

# Totals or relative values. `units$sums` holds the steps that lead to them from the fit's rows.
derived <- function(units, kind, class = NULL, asked = units) {
  parts <- list(units = units, kind = kind, columns = unit_columns(asked)[1:4])
  structure(parts, class = c(class, "cfmodel_totals"))
}

# For messages: region, from region, "region", ~ region or areas$region.
grouping_name <- function(by) {
  if (called_name(by) %in% c("~", "$")) {
    by <- by[[length(by)]]
  }
  if (is.name(by) || is_text(by)) as.character(by)
}

data_columns <- function(units, newdata = NULL) {
  read_table(newdata %||% whole_table(units[["data"]]) %||% units$fit$data)$columns
}

read_grouping <- function(units, newdata, by, weights, env) {
  columns <- data_columns(units, newdata)
  by <- read_labels(by, "by", columns, env, units)
  weights <- row_values(weights, "weights", columns, env, units)
  if (!is.null(weights) && !is.numeric(weights) && !is.logical(weights)) {
    refuse("option", "weights must hold numbers, or TRUE and FALSE. Convert them.")
  }
  list(by = by, weights = weights)
}

read_labels <- function(expr, name, columns, env, units) {
  values <- row_values(expr, name, columns, env, units)
  if (anyNA(values)) {
    refuse(
      "data", name, " is missing in ", describe_rows(is.na(values), units$row_names),
      ". Give those rows a level of their own."
    )
  }
  if (!is.null(values)) factor(values, exclude = NULL)
}

# A value for each row, from an expression in the columns, a formula, or a column's name.
row_values <- function(expr, name, columns, env, units, recycle = FALSE) {
  values <- look_up(expr, name, columns, env)
  if (is.null(values) && !is.call(expr)) {
    return(NULL)
  }
  if (inherits(values, "formula")) {
    values <- formula_values(values, name, columns)
  } else if (is_text(values) && (units$size > 1 || values %in% names(columns))) {
    values <- look_up(as.name(values), name, columns, emptyenv())
  }
  one_for_each_row(values, name, units, recycle)
}

one_for_each_row <- function(values, name, units, recycle) {
  if (recycle && is.numeric(values) && length(values) == 1) {
    values <- rep(unname(values), units$size)
  }
  if (!is.atomic(values) || length(values) != units$size) {
    refuse(
      "option", name, " must be a column of the data, or ", units$size, " values: one for each row."
    )
  }
  in_row_order(values, name, units)
}

formula_values <- function(formula, name, columns) {
  if (length(formula) != 2 || called_name(formula[[2]]) %in% c("+", ":")) {
    refuse("option", name, " takes one variable, as in ~ a, ~ interaction(a, b) or ~ I(a + b).")
  }
  look_up(formula[[2]], name, columns, environment(formula))
}

look_up <- function(expr, name, columns, env) {
  tryCatch(eval(expr, columns, env), error = function(error) {
    refuse(
      "option", name, " cannot be evaluated: ", conditionMessage(error),
      ". Pass its values, as in ", name, " = data$column."
    )
  })
}
