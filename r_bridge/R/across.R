#' Effects in several conditions
#'
#' Where each unit is measured in several tissues, times or metrics, [cfmodel()] learns how their
#' effects go together. Give a long table with `unit =` and `across =`, which name its columns, or
#' give matrices with a row for each unit and a column for each condition, as in
#' `cfmodel(B ~ 1 | S^2, null = 0)`. These functions then describe the fit.
#'
#' With `null = 0` the prior is a mixture of learnt patterns, which can be exactly zero in some
#' conditions. Without it, each condition has its own centre and scale. Covariates describe the
#' unit, and not the row. Beside matrices they are matched by name if they have names, as are the
#' matrices themselves.
#'
#' `correlation =` gives the correlation of the noise across conditions, as a matrix with their
#' names or as one number. With `null` it is estimated by default, and without it is taken as none,
#' with a warning where that could matter. `fit$correlation` holds it.
#'
#' A missing estimate has a missing result. To predict it from its unit's other conditions, give it
#' an infinite variance. An estimate of 0 with a huge standard error is read in the same way.
#'
#' @param x A fit from [cfmodel()], across conditions.
#' @param a,b Two conditions. The contrast is the effect in `a` less that in `b`.
#' @param newdata New units, in the form that the fit took.
#' @param level The probability of the intervals.
#' @param threshold An effect within this distance of the null counts as an error in `lfsr`.
#' @param by_unit `TRUE` gives each unit's chance of being null in every condition.
#' @param factor The smaller shrunken estimate must be at least this share of the larger. With 0,
#'   only the signs are compared.
#' @param lfsr A unit counts if it was measured in both conditions, and its lfsr is below this in
#'   either.
#' @return `cf_matrices()`: the columns of [as.data.frame.cfmodel()], each as a matrix of units by
#'   conditions.
#'
#'   `cf_contrast()`: those columns for the difference, with a row for each unit. Its `lfdr` is the
#'   chance that the two effects are exactly equal.
#'
#'   `cf_lfdr()`: the chance of an exact null, for each row or each unit.
#'
#'   `cf_patterns()`: a row for each pattern. `weight` is its share of the units. Then comes its
#'   typical standard deviation in each condition: 0 where it has no effects, and negative where
#'   they run against the others. The `scattered` rows are for units that each act in their own mix
#'   of conditions.
#'
#'   `cf_sharing()`: for each two conditions, the share of effects with one sign and a like size.
#' @seealso `plot(fit, "patterns")` and `plot(fit, "sharing")`, and [cf_shrink()] with several
#'   coefficients.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' effects <- outer(rnorm(300, 0, 3) * (runif(300) < 0.3), c(fat = 1, gut = 1, lung = 0))
#' estimates <- effects + rnorm(900)
#' fit <- cfmodel(estimates ~ 1 | 1, null = 0)
#' head(cf_matrices(fit)$lfsr)
#' head(cf_contrast(fit, "fat", "lung"))
#' cf_patterns(fit)
#' cf_sharing(fit)
#' @name cf_conditions
NULL

#' @rdname cf_conditions
#' @export
cf_matrices <- function(x, newdata = NULL, level = 0.95, threshold = 0) {
  units <- units_of(check_across(x), newdata)
  values <- units$table$values %||% lapply(x$design$variables, `[[`, "value")
  labels <- lapply(values[label_places(x$design)], droplevels)
  cells <- do.call(cbind, lapply(labels, as.integer))
  known <- stats::complete.cases(cells)
  lapply(unit_columns(units, level, threshold), function(column) {
    if (!is.null(units$shape)) {
      return(by_unit_names(column, units))
    }
    out <- array(NA_real_, vapply(labels, nlevels, 1L), unname(lapply(labels, levels)))
    replace(out, cells[known, , drop = FALSE], column[known])
  })
}

#' @rdname cf_conditions
#' @export
cf_contrast <- function(x, a, b, newdata = NULL, level = 0.95, threshold = 0) {
  units <- units_of(check_across(x), newdata)
  if (missing(a) || missing(b) || length(a) != 1 || length(b) != 1) {
    refuse("option", "Give two conditions, of: ", toString(conditions_of(x$design)), ".")
  }
  reply <- ask_units(
    "contrast", units,
    first = encode_text(as.character(a))[[1]], second = encode_text(as.character(b))[[1]],
    alpha = 1 - check_level(level), threshold = check_threshold(threshold)
  )
  labelled_frame(reply)
}

#' @rdname cf_conditions
#' @export
cf_lfdr <- function(x, by_unit = FALSE, newdata = NULL) {
  units <- units_of(x, newdata)
  if (check_flag(by_unit, "by_unit")) {
    reply <- ask_units("null_units", units)
    return(stats::setNames(reply$values, reply$labels))
  }
  lfdr <- unit_columns(units)[["lfdr"]]
  if (is.null(lfdr)) {
    refuse("option", "This fit has no exact null, and so no lfdr. Fit it with null = 0.")
  }
  by_unit_names(lfdr, units)
}

#' @rdname cf_conditions
#' @export
cf_patterns <- function(x) {
  labelled_frame(ask_fit("patterns", check_across(x)))
}

#' @rdname cf_conditions
#' @export
cf_sharing <- function(x, factor = 0.5, lfsr = 0.05) {
  reply <- ask_fit(
    "sharing", check_across(x),
    factor = encode_option(factor, "factor"), lfsr = encode_option(lfsr, "lfsr")
  )
  by_condition(reply, x$design)
}

label_places <- function(design) {
  which(vapply(design$variables, `[[`, "", "role") == "label")
}

conditions_of <- function(design) {
  levels(design$variables[[label_places(design)[2]]]$value)
}

by_condition <- function(values, design) {
  if (!is.null(values)) {
    names <- conditions_of(design)
    matrix(values, length(names), dimnames = list(names, names))
  }
}

check_across <- function(x) {
  if (length(label_places(check_fit(x)$design)) == 0) {
    refuse(
      "option", "This is for units in several conditions. Fit matrices, or a long table with ",
      "unit and across."
    )
  }
  x
}
