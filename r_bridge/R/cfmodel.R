#' Shrink noisy estimates toward what their covariates predict
#'
#' Fits the model
#' \deqn{y \mid \theta \sim \mathrm{family}(\theta, \mathrm{noise}), \quad \theta \mid x \sim g(x)}{
#' y | theta ~ family(theta, noise),  theta | x ~ g(x)}
#' whose prior \eqn{g} is unknown, and gives each unit's posterior.
#'
#' @section Set-up:
#' The fitting is done by the Python package cfmodel. Set the environment variable
#' `RETICULATE_PYTHON` to the Python that has it, in `~/.Renviron` for example.
#'
#' @section Formulas:
#' A formula is `response ~ covariates | noise`. The response and the noise part are plain
#' arithmetic, so `se^2` is a square. The covariates are terms as in [lm()], with `s(x)`,
#' `s(x1, x2)` or `s(x, k = 20)` for a smooth. There is always an intercept.
#'
#' R evaluates every expression, in `data` and then in the formula's environment. Factors keep
#' their levels' order and their contrasts. New data get what the training data taught, such as the
#' basis of `poly(x, 2)` or the median in `I(x > median(x))`.
#'
#' @section Saving:
#' A fit is a plain R object, so [saveRDS()] and [readRDS()] work. It holds the formula's code:
#' read only files that you trust.
#'
#' @section Conditions:
#' Errors have the class `cfmodel_error`, and a narrower one such as `cfmodel_formula_error`,
#' `cfmodel_data_error` or `cfmodel_option_error`. Warnings have the class `cfmodel_warning`; that
#' of a fit which did not converge is also a `cfmodel_convergence_warning`.
#'
#' @param formula As in `y ~ s(expr) + gene_length | se^2`.
#' @param data A data frame, a tibble, an S4 `DataFrame` or a named list.
#' @param family `"gaussian"`: estimates, whose noise is the sampling variance. `"poisson"`: counts,
#'   whose noise is the exposure (1 if left out); results are rates. `"gamma"`: sample variances,
#'   whose noise is the degrees of freedom.
#' @param method `"anchored"`, `"paper"`, `"linear"`, `"deconv"`, `"ebcf"` or `"mle"`.
#' @param ... Options of the method, named as in Python's `cfmodel.fit`. For `"anchored"`,
#'   `center = 0` fixes the prior's centre at zero, and `correction = FALSE` keeps the parametric
#'   anchor alone.
#' @param missing `"drop"` leaves incomplete rows out, with `NA` as their results. `"raise"` refuses
#'   them.
#' @param seed Fixes whatever is random in the fit. R's own random numbers are not used.
#' @return An object of class `cfmodel`. See [predict.cfmodel()] for the units' posteriors,
#'   [summary.cfmodel()] for the model, [plot.cfmodel()] and [tidy.cfmodel()].
#' @seealso [cf_shrink()] for DESeq2, and [cf_compare()] to choose a method.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' units <- data.frame(x = runif(300), se = runif(300, 0.3, 1))
#' units$y <- rnorm(300, sin(5 * units$x), sqrt(0.1 + units$se^2))
#' fit <- cfmodel(y ~ s(x) | se^2, units)
#' summary(fit)
#' head(as.data.frame(fit))
#' predict(fit, data.frame(y = 2, x = 0.5, se = 1), interval = "confidence")
#' plot(fit)
#' @export
cfmodel <- function(formula, data = NULL, family = "gaussian", method = "anchored", ...,
                    missing = "drop", seed = 0) {
  refuse_foreign_arguments(...names())
  formula <- as_formula(formula, parent.frame())
  family <- family_name(family)
  table <- read_table(data)
  design <- with_recipe(data, build_design(formula, table))
  reply <- with_recipe(data, ask_python("fit", c(
    problem(design, family, missing, seed),
    list(method = check_method(method), options = encode_options(list(...)))
  )))
  data <- used_columns(data, table, design)
  formula <- portable_formula(formula, design, names(table$columns))
  labels <- reply$labels
  structure(
    list(
      call = portable_call(match.call(), data), formula = formula, family = family,
      method = method, data = data,
      coefficients = stats::setNames(reply$coefficients, labels),
      vcov = matrix(reply$vcov, length(labels), dimnames = list(labels, labels)),
      headline = reply$headline == 1,
      effects = list2DF(reply$terms),
      fitted.values = stats::setNames(reply$fitted, design$row_names),
      residuals = stats::setNames(reply$residuals, design$row_names),
      nobs = as.integer(reply$nobs), df_model = reply$df_model, risk = reply$risk,
      risk_se = reply$risk_se, converged = reply$converged, design = design, saved = reply$saved
    ),
    class = "cfmodel"
  )
}

#' Rank the methods on your own data
#'
#' Fits several methods, and tabulates their cross-validated risks, the best first.
#'
#' @inheritParams cfmodel
#' @param methods The methods to fit. The default is all that suit the family.
#' @return A data frame with a row for each `method`. `risk` is a share of the raw estimates' risk,
#'   with the standard error `risk_se`. `gap` is the excess over the best method. Judge it by
#'   `gap_se`, as the methods share their noise. `df_model` and `converged` describe each fit.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' units <- data.frame(x = runif(300))
#' units$y <- rnorm(300, sin(5 * units$x), 1.1)
#' cf_compare(y ~ s(x) | 1, units, methods = c("anchored", "linear", "mle"))
#' @export
cf_compare <- function(formula, data = NULL, family = "gaussian", methods = NULL,
                       missing = "drop", seed = 0) {
  formula <- as_formula(formula, parent.frame())
  reply <- ask_python("compare", c(
    problem(build_design(formula, read_table(data)), family_name(family), missing, seed),
    list(methods = encode_option(methods, "methods"))
  ))
  reply$converged <- reply$converged == 1
  list2DF(reply)
}

problem <- function(design, family, missing, seed) {
  noise <- Find(function(variable) variable$role == "noise", design$variables)
  if (family == "poisson" && called_name(noise$expr) == "log") {
    caution(
      "The part after | is the exposure, and not an offset, but it is ", noise$label,
      ". Drop the log. If you mean it, write I(", noise$label, ")."
    )
  }
  values <- lapply(design$variables, `[[`, "value")
  list(
    formula = design$skeleton, variables = describe_variables(design),
    table = encode_table(list(values = values, size = design$size, row_names = design$row_names)),
    family = family, missing = encode_option(missing, "missing"), seed = encode_option(seed, "seed")
  )
}
