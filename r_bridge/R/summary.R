#' The fitted model
#'
#' `summary()` shows which covariates matter, how hard the fit shrinks and what risk it expects to
#' save. `coef()`, `vcov()` and `confint()` describe the coefficients: those of the prior's
#' location, then of its log variance (`log_tau2:`), then of the log odds of a null (`null:`), then
#' of the correction. For the units' intervals,
#' see [predict.cfmodel()]. `nobs()` counts the complete rows.
#'
#' @param object,x A fit from [cfmodel()], or its summary.
#' @param reference Confident units are counted on each side of this value, such as a rate of 1.
#' @param parm The names or positions of some coefficients. The default is all.
#' @param level The Wald intervals' level.
#' @param digits The number of significant digits to print.
#' @param ... Not used.
#' @return `summary()` returns a list. Its `terms` is a data frame of each term's effective degrees
#'   of freedom and p-value, and its `coefficients` is a matrix of the coefficients that can be read
#'   one by one. The other methods return what they do for [lm()].
#' @export
summary.cfmodel <- function(object, ..., reference = NULL) {
  warn_of_dots(...)
  text <- if (is.null(reference) && !is.null(object$kept)) {
    deliver(object$kept$summary)
  } else {
    ask_fit("summary", object, reference = encode_option(reference, "reference"))
  }
  facts <- stats::setNames(text$values, text$labels)
  facts[["Formula:"]] <- deparse1(object$formula)
  coefficients <- coefficient_matrix(object)[object$headline, , drop = FALSE]
  terms <- object$effects
  if (!is_number(object$null_share)) {
    terms$part[terms$part == "null"] <- "spike"
  }
  structure(
    list(facts = facts, terms = terms, coefficients = coefficients, notes = text$notes),
    class = "summary.cfmodel"
  )
}

#' @rdname summary.cfmodel
#' @export
print.summary.cfmodel <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  warn_of_dots(..., harmless = print_arguments)
  cat("Empirical Bayes shrinkage\n\n")
  writeLines(paste(format(names(x$facts)), x$facts))
  if (nrow(x$terms) > 0) {
    cat("\nTerms:\n")
    p_values <- format.pval(x$terms$p.value, digits = 2, na.form = "")
    edf <- sprintf("%.2f", x$terms$edf)
    table <- cbind("acts on" = x$terms$part, edf = edf, "p-value" = p_values)
    rownames(table) <- x$terms$term
    print(table, quote = FALSE, right = TRUE)
  }
  if (nrow(x$coefficients) > 0) {
    cat("\nCoefficients of the prior:\n")
    stats::printCoefmat(x$coefficients, digits = digits, na.print = "", signif.stars = FALSE)
  }
  writeLines(c("", strwrap(x$notes)))
  invisible(x)
}

#' @rdname summary.cfmodel
#' @export
print.cfmodel <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  warn_of_dots(..., harmless = print_arguments)
  dropped <- x$design$size - x$nobs
  writeLines(c(
    sprintf("Empirical Bayes shrinkage: %s family, %s method", x$family, x$method),
    deparse1(x$formula),
    paste0(x$nobs, " units", if (dropped > 0) sprintf(" (%d more dropped as incomplete)", dropped)),
    sprintf(
      "Risk / raw risk: %s (se %s)", format(x$risk, digits = digits), format(x$risk_se, digits = 2)
    ),
    if (is_number(x$null_share)) sprintf("Share of nulls: %.1f%%", 100 * x$null_share),
    if (!x$converged) "The fit did not converge."
  ))
  invisible(x)
}

#' @rdname summary.cfmodel
#' @export
coef.cfmodel <- function(object, ...) {
  warn_of_dots(..., harmless = "complete")
  object$coefficients
}

#' @rdname summary.cfmodel
#' @importFrom stats vcov
#' @export
vcov.cfmodel <- function(object, ...) {
  warn_of_dots(..., harmless = "complete")
  object$vcov
}

#' @rdname summary.cfmodel
#' @importFrom stats nobs
#' @export
nobs.cfmodel <- function(object, ...) {
  warn_of_dots(..., harmless = "use.fallback")
  object$nobs
}

#' @rdname summary.cfmodel
#' @export
confint.cfmodel <- function(object, parm, level = 0.95, ...) {
  check_no_dots(...)
  tails <- (1 + c(-1, 1) * check_level(level)) / 2
  bounds <- object$coefficients + outer(sqrt(diag(object$vcov)), stats::qnorm(tails))
  percents <- paste(format(100 * tails, trim = TRUE, scientific = FALSE, digits = 3), "%")
  dimnames(bounds) <- list(names(object$coefficients), percents)
  if (missing(parm)) bounds else chosen_rows(bounds, parm, "in coef(fit)")
}

chosen_rows <- function(bounds, parm, where) {
  tryCatch(bounds[parm, , drop = FALSE], error = function(error) {
    refuse("option", "parm must give names or positions ", where, ", not ", toString(parm), ".")
  })
}

print_head <- function(table, most, digits) {
  print(utils::head(table, most), digits = digits)
  if (nrow(table) > most) {
    writeLines(sprintf("and %d more rows: see as.data.frame()", nrow(table) - most))
  }
}

# Printing a list passes these on to each element.
print_arguments <- names(formals(print.default))

coefficient_matrix <- function(object) {
  estimate <- object$coefficients
  error <- sqrt(diag(object$vcov))
  # A basis function's coefficient tests nothing alone, and a log variance of zero is no hypothesis.
  tested <- object$headline & names(estimate) != "log_tau2:(Intercept)" &
    object$method != "paper"
  z <- replace(estimate / error, !tested, NA)
  p <- 2 * stats::pnorm(-abs(z))
  cbind(Estimate = estimate, "Std. Error" = error, "z value" = z, "Pr(>|z|)" = p)
}
