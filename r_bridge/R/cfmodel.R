#' Shrink noisy estimates toward what their covariates predict
#'
#' Fits the model
#' \deqn{y \mid \theta \sim \mathrm{family}(\theta, \mathrm{noise}), \quad \theta \mid x \sim g(x)}{
#' y | theta ~ family(theta, noise),  theta | x ~ g(x)}
#' whose prior \eqn{g} is unknown, and gives each unit's posterior.
#'
#' @section Set-up:
#' The fitting is done in Python, by code that comes with this package. With reticulate 1.41 or
#' later, the first fit downloads a Python and the libraries that it needs. To use a Python of your
#' own, name it in the environment variable `RETICULATE_PYTHON`, in `~/.Renviron` for example. If it
#' lacks anything, the error gives the command to run.
#'
#' @section Formulas:
#' A formula is `response ~ covariates | noise`, or `response ~ covariates | variance | df` where
#' the variances are estimates. The covariates are terms as in [lm()], with `s(x)`, `s(x1, x2)` or
#' `s(x, k = 20)` for a smooth, and `s(x, by = g)` for a smooth in each level. There is always an
#' intercept. The other parts are plain arithmetic, so `se^2` is a square.
#'
#' `s(g, bs = "re")` gives each group a random effect, and `s(g, by = x, bs = "re")` a random slope.
#' `s(area, bs = "mrf", neighbours = nb)` makes neighbouring areas alike. `nb` may be an spdep list,
#' a named list of each area's neighbours, a table of pairs or a square matrix. mgcv's
#' `xt = list(nb = nb)` works too. `s(year, bs = "ar1")` is a series in time, and
#' `s(year, area, bs = "ar1")` one for each area; [cf_prior()] then forecasts.
#'
#' `pool(a, b)`, `pool("x_*")` and `pool(matrix)` take many numeric columns as one term, with a
#' variance that the data choose. A gap in one counts as its mean. `offset()` adds to the prior's
#' centre, on the link scale.
#'
#' R evaluates every expression, in `data` and then in the formula's environment. Factors keep
#' their levels' order and their contrasts. New data get what the training data taught, such as the
#' basis of `poly(x, 2)` or the median in `I(x > median(x))`.
#'
#' @section Saving:
#' A fit is a plain R object, so [saveRDS()] and [readRDS()] work. It holds the columns, constants
#' and functions that the formula reads, and the row names. As that includes code, read only files
#' that you trust. The table's other columns are in `fit$data` until R ends, and are never saved.
#' A saved fit needs no Python for `summary()`, `as.data.frame()` and `augment()` at their defaults.
#'
#' @section Conditions:
#' Errors have the class `cfmodel_error`, and a narrower one such as `cfmodel_formula_error`,
#' `cfmodel_data_error` or `cfmodel_option_error`. Warnings have the class `cfmodel_warning`, and
#' a `code` that names their kind. It gives a narrower class, such as `cfmodel_convergence_warning`.
#'
#' @param formula As in `y ~ s(expr) + gene_length | se^2`.
#' @param data A data frame, a tibble, an S4 `DataFrame`, a named list, a limma fit or an edgeR
#'   test.
#' @param family `"gaussian"`: estimates, whose noise is the sampling variance. `"poisson"`: counts,
#'   whose noise is the exposure (1 if left out); results are rates. `"binomial"`: successes, whose
#'   noise is the trials, or `cbind(successes, failures)`; results are probabilities. `"gamma"`:
#'   sample variances, whose noise is the degrees of freedom. [glm()]'s `poisson` and `binomial`
#'   work too.
#' @param method `"anchored"`, `"paper"`, `"linear"`, `"deconv"`, `"ebcf"` or `"mle"`.
#' @param ... Options of the method, named as in Python's `cfmodel.fit`. Those of the default are:
#'   * `null = 0`: units may be exactly this value, on the scale of the results. `null = "risk"`
#'     names a column with each unit's own. It brings `lfsr`, `svalue`, `lfdr` and `qvalue`.
#'   * `sides = "equal"`: how real effects divide about the null. `"learn"` fits the odds of each
#'     side on the formula's terms, and `"above"` and `"below"` allow one side.
#'   * `moderated = TRUE`: the variances are moderated already, as limma's are, and `df` is the
#'     total.
#'   * `censored = c(0, 9)`: a missing count lies in this range. Where the range varies by row,
#'     name the columns that hold its ends, as in `c("low", "high")`.
#'   * `fractional = TRUE`: the trials are a survey's effective sample sizes, as in
#'     `p * n_eff ~ x | n_eff`.
#'   * `unit = "gene", across = "tissue"`, and `correlation`: units in several conditions. The
#'     response and the noise may instead be matrices. See [cf_conditions].
#'   * `center = 0`: fixes the prior's centre.
#'   * `correction = FALSE`: keeps the parametric prior alone.
#' @param missing `"drop"` leaves incomplete rows out, with `NA` as their results. `"raise"` refuses
#'   them.
#' @param seed Fixes whatever is random in the fit. R's own random numbers are not used.
#' @return An object of class `cfmodel`. See [predict.cfmodel()], [cf_prob()] and [cf_ranks()] for
#'   the units, [summary.cfmodel()] for the model, [plot.cfmodel()] and [tidy.cfmodel()].
#' @seealso [cf_shrink()] for DESeq2, and [cf_compare()] to choose a method or a formula.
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
  call <- match.call()
  fit_model(formula, data, family, method, ..., missing = missing, seed = seed, call = call)
}

# `from_counts` holds the genes' likelihoods for a fit from read counts, and is otherwise NULL.
fit_model <- function(formula, data, family, method = "anchored", ..., missing = "drop", seed = 0,
                      call, from_counts = NULL) {
  family <- family_name(family)
  read <- read_formulas(list(formula), own_copy(data), family, list(...))
  design <- read$designs[[1]]
  reply <- with_recipe(data, ask_python("fit", c(
    encode_design(design), encode_settings(family, missing, seed, read$options), from_counts,
    list(method = check_method(method))
  )))
  used <- used_columns(read$data, read$table, design)
  labels <- reply$labels
  structure(
    list(
      call = portable_call(call, used),
      formula = portable_formula(formula, design, names(read$table$columns)),
      family = family, method = method, data = with_whole_table(used, read$data, read$table),
      coefficients = stats::setNames(reply$coefficients, labels),
      vcov = matrix(reply$vcov, length(labels), dimnames = list(labels, labels)),
      headline = reply$headline == 1,
      effects = list2DF(reply$terms),
      fitted.values = by_unit_names(reply$fitted, design),
      residuals = by_unit_names(reply$residuals, design),
      correlation = by_condition(reply$correlation, design),
      nobs = as.integer(reply$nobs), df_model = reply$df_model, risk = reply$risk,
      risk_se = reply$risk_se, converged = reply$converged, prior_sd = reply$prior_sd,
      null_share = reply$null_share, design = design, saved = reply$saved, kept = reply$kept
    ),
    class = "cfmodel"
  )
}

# The formulas' `designs`, with the `data`, their `table` and the `options`, in the long form.
read_formulas <- function(formulas, data, family, options, prefixes = "") {
  read <- lengthened(formulas, data, family, options) %||% list(data = data, options = options)
  read$table <- read_table(read$data)
  read$designs <- with_recipe(data, unname(Map(function(formula, prefix) {
    design <- build_design(formula, read$table, family, read$options, prefix)
    design$shape <- read$shape
    design
  }, formulas, prefixes)))
  read
}

encode_design <- function(design) {
  design$values <- lapply(design$variables, `[[`, "value")
  list(
    formula = design$skeleton, variables = describe_variables(design), maps = encode_maps(design),
    table = encode_table(design)
  )
}

encode_settings <- function(family, missing, seed, options) {
  list(
    family = family, missing = encode_option(missing, "missing"),
    seed = encode_option(seed, "seed"), options = encode_options(options)
  )
}
