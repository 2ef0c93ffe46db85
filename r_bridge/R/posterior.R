#' Probabilities, quantiles, draws and the prior
#'
#' These describe each unit's posterior or, for the result of `cf_prior()`, the fitted prior at its
#' covariates. Results have a row for each row of the data, with `NA` where a row was dropped.
#'
#' A column of `cf_draws()` is one joint draw: its units share the prior's parameters and their
#' groups' effects. That holds for the default and linear methods. With the others, and in a fit
#' that was saved before version 0.3, units are drawn independently.
#'
#' @param x A fit from [cfmodel()], a prior from `cf_prior()`, or the result of [cf_total()] or
#'   [cf_relative()].
#' @param lower,upper Bounds: one number, or one for each row. Leave `lower` out for the CDF.
#' @param probs Probabilities between 0 and 1.
#' @param n The number of draws for each unit.
#' @param seed A whole number. By default it is drawn from R's random numbers, so that
#'   [set.seed()] works.
#' @param t Real numbers for the moment generating function, or imaginary ones such as `2i` for the
#'   characteristic function. It is that of the canonical parameter: the effect, the log of the
#'   rate, the log odds, or -1 / variance.
#' @param newdata New units, as in [predict.cfmodel()]. `cf_prior()` reads only their covariates.
#' @param ... Not used.
#' @return `cf_prob()` returns P(`lower` < parameter <= `upper`) for each unit.
#'
#'   `quantile()`, `cf_draws()` and `cf_mgf()` return a matrix with a row for each unit.
#'
#'   `cf_prior()` returns an object for `as.data.frame()`, `quantile()`, `cf_prob()`,
#'   `cf_draws()` and [cf_total()].
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' areas <- data.frame(urban = runif(100), expected = runif(100, 1, 20))
#' areas$cases <- rpois(100, areas$expected * rgamma(100, 4, 4 - 2 * areas$urban))
#' fit <- cfmodel(cases ~ urban | expected, areas, family = poisson)
#' head(cf_prob(fit, lower = 1))
#' head(quantile(fit, c(0.1, 0.9)))
#' as.data.frame(cf_prior(fit, data.frame(urban = c(0.1, 0.9))))
#' @export
cf_prob <- function(x, lower = NULL, upper = NULL, newdata = NULL) {
  if (is.null(lower) && is.null(upper)) {
    refuse("option", "Give lower, upper or both, as in cf_prob(fit, lower = 1).")
  }
  units <- units_of(x, newdata)
  bounds <- Map(encode_bound, list(lower = lower, upper = upper), c("lower", "upper"), list(units))
  by_unit_names(ask_units("prob", units, bounds = bounds), units)
}

#' @rdname cf_prob
#' @importFrom stats quantile
#' @export
quantile.cfmodel <- function(x, probs = c(0.025, 0.5, 0.975), ..., newdata = NULL) {
  check_no_dots(...)
  if (!is.numeric(probs) || length(probs) == 0 || !isTRUE(all(probs > 0 & probs < 1))) {
    refuse("option", "probs must be numbers between 0 and 1, such as c(0.1, 0.9).")
  }
  units <- units_of(x, newdata)
  values <- ask_units("quantile", units, levels = as.list(as.double(probs)))
  unit_matrix(values, units, names(stats::quantile(0, probs)))
}

#' @rdname cf_prob
#' @export
cf_draws <- function(x, n = 1, seed = NULL, newdata = NULL) {
  units <- units_of(x, newdata)
  seed <- encode_option(seed %||% sample.int(.Machine$integer.max, 1), "seed")
  unit_matrix(ask_units("sample", units, n = encode_option(n, "n"), seed = seed), units, width = n)
}

#' @rdname cf_prob
#' @export
cf_mgf <- function(x, t, newdata = NULL) {
  check_fit(x)
  imaginary <- is.complex(t) && isTRUE(all(Re(t) == 0))
  if (!(is.numeric(t) || imaginary) || length(t) == 0 || !all(is.finite(t))) {
    refuse("option", "t must be real numbers, or imaginary ones such as 2i.")
  }
  units <- units_of(x, newdata)
  at <- as.list(as.double(if (imaginary) Im(t) else t))
  parts <- ask_units("mgf", units, t = at, imaginary = imaginary)
  values <- if (imaginary) complex(real = parts$real, imaginary = parts$imaginary) else parts$real
  unit_matrix(values, units, as.character(t))
}

#' @rdname cf_prob
#' @export
cf_prior <- function(x, newdata = NULL) {
  fit <- check_fit(x)
  table <- if (!is.null(newdata)) new_table(fit$design, newdata, prior = TRUE)
  units <- with_new_data(units_at(fit, table, prior = TRUE), newdata)
  structure(list(units = units, moments = ask_units("predict", units)), class = "cfmodel_prior")
}

#' @export
quantile.cfmodel_prior <- quantile.cfmodel

#' @export
print.cfmodel_prior <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  check_no_dots(..., harmless = print_arguments)
  writeLines(paste("The fitted prior of", deparse1(x$units$fit$formula)))
  moments <- unit_frame(list(mean = x$moments$mean, sd = x$moments$mean_se), x$units$row_names)
  print_head(moments, 10, digits)
  invisible(x)
}

check_fit <- function(x) {
  if (!inherits(x, "cfmodel")) {
    refuse("option", "This needs a fit from cfmodel(), not ", class(x)[1], ".")
  }
  x
}

# The units that a question is about: the fit, the table of any new ones, and their names.
units_of <- function(x, newdata = NULL) {
  if (inherits(x, "cfmodel_totals")) {
    if (!is.null(newdata)) {
      refuse("option", "Totals and relative values take no newdata. Give it when you make them.")
    }
    return(x$units)
  }
  prior <- inherits(x, "cfmodel_prior")
  if (prior && is.null(newdata)) {
    return(x$units)
  }
  fit <- check_fit(if (prior) x$units$fit else x)
  genes <- if (!prior) fitted_genes(fit, newdata, unsampled = TRUE)
  units_at(fit, genes %||% if (!is.null(newdata)) new_table(fit$design, newdata, prior), prior)
}

# For later questions that name a column of the new data.
with_new_data <- function(units, newdata) {
  if (!is.null(newdata)) {
    given <- read_table(newdata, "newdata")
    rows <- frame_of(given, units$size)
    used <- rows[names(rows) %in% names(units$fit$data)]
    units$data <- with_whole_table(used, own_copy(newdata), given)
  }
  units
}

units_at <- function(fit, table, prior) {
  rows <- table %||% fit$design
  list(
    fit = fit, prior = prior, table = table, size = rows$size, row_names = rows$row_names,
    shape = rows$shape
  )
}

ask_units <- function(action, units, ...) {
  genes <- units$table[["places"]]
  table <- if (is.null(genes)) units$table
  unsampled <- is_from_counts(units$fit) && !is.null(table) && is.null(table$values[[1]])
  ask_python(action, list(
    saved = units$fit$saved, variables = describe_variables(units$fit$design),
    prior = units$prior || unsampled, table = if (!is.null(table)) encode_table(table),
    genes = if (!is.null(genes)) encode_numbers(genes), sums = units$sums, ...
  ))
}

encode_bound <- function(bound, name, units) {
  if (is.null(bound)) {
    return(NULL)
  }
  if (!is.numeric(bound) || !length(bound) %in% c(1, units$size)) {
    refuse("option", name, " must be a number, or ", units$size, ": one for each row.")
  }
  encode_numbers(if (length(bound) > 1) in_row_order(bound, name, units) else bound)
}

# Values that are named for the units go to them by name.
in_row_order <- function(values, name, units) {
  rows <- units$row_names
  by_name <- !identical(names(values), rows) && any(names(values) %in% rows)
  if (!by_name) {
    return(unname(values))
  }
  if (anyDuplicated(names(values)) || !all(rows %in% names(values))) {
    refuse("option", "The names of ", name, " must be the data's row names, each of them once.")
  }
  unname(values[rows])
}

unit_matrix <- function(values, units, column_names = NULL, width = length(column_names)) {
  matrix(values, units$size, width, dimnames = list(units$row_names, column_names))
}
