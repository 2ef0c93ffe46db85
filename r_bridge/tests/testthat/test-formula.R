units <- simulate_units()

# With equal variances the linear method's regression is least squares, so lm() is a reference.
expect_like_lm <- function(covariates, data) {
  with_terms <- function(template) {
    formula <- do.call(substitute, list(template, list(terms = covariates[[2]])))
    stats::as.formula(formula, env = environment(covariates))
  }
  reference <- stats::lm(with_terms(quote(y ~ terms)), data)
  fit <- cfmodel::cfmodel(with_terms(quote(y ~ terms | 0.1)), data, method = "linear")
  location <- stats::coef(fit)[!startsWith(names(stats::coef(fit)), "log_tau2")]
  testthat::expect_equal(location, stats::coef(reference), tolerance = 1e-7)
  testthat::expect_identical(stats::nobs(fit), stats::nobs(reference))
}

test_that("expressions have R's meaning and R's names", {
  cutoff <- 8
  squash <- function(z) z / (1 + z)
  outside <- units$x^3
  units$`odd name` <- units$se
  expect_like_lm(~ log(gene.length) + I(x^2) + I(-x %% 0.3) + log(`odd name`), units)
  expect_like_lm(~ I(gene.length > cutoff) + squash(x) + outside + `odd name`, units)
  expect_like_lm(~ I(g %in% c("a", "c")) + (!flag) + I(x > 0.2 & x < 0.7), units)
  expect_like_lm(~ poly(x, 3) + splines::ns(gene.length, 2) + scale(se), units)
  expect_like_lm(~ ifelse(x > 0.5, "high", "low") + cut(se, 3), units)
  expect_like_lm(~ x * g + flag:se, units)
  expect_like_lm(~ (x + se + flag)^2 - x:se, units)
  expect_like_lm(~ poly(x, 2) * g, units)
})

test_that("factors keep their level order and contrasts", {
  units$f <- factor(units$g, levels = c("c", "unused", "a", "b"))
  units$o <- factor(units$g, levels = c("b", "unused", "c", "a"), ordered = TRUE)
  units$summed <- factor(units$g)
  contrasts(units$summed) <- contr.sum(3)
  units$mixed <- c(a = "a", b = "B", c = "c")[units$g]
  for (covariates in c(~f, ~o, ~ o * x, ~summed, ~mixed, ~ relevel(factor(g), "b"), ~ factor(df))) {
    expect_like_lm(covariates, units)
  }
})

test_that("missing values of every type drop their rows, unless the expression fills them", {
  units$df[3] <- NA
  units$flag[5] <- NA
  units$g[7] <- NA
  units$x[9] <- NaN
  fit <- linear(y ~ df + flag + g + x | se^2, units)
  expect_identical(unname(which(is.na(fitted(fit)))), c(3L, 5L, 7L, 9L))
  expect_like_lm(~ df + flag + g + x, units)
  expect_like_lm(~ ifelse(is.na(df), 0, df) + is.na(g), units)
  expect_error(linear(y ~ df | se^2, units, missing = "raise"), "df is missing in row 'unit3'")
})

test_that("rows that are dropped do not spoil a transform", {
  units$x[1] <- NA
  units[2, c("y", "gene.length")] <- c(NA, 0)
  formula <- y ~ poly(x, 2) + splines::ns(log(gene.length), 2) | se^2
  fit <- linear(formula, units)
  expect_close(fitted(fit), c(NA, NA, fitted(linear(formula, units[-(1:2), ]))))
  expect_close(predict(fit, units), fitted(fit))
})

test_that("any kind of table gives the same fit", {
  skip_if_not_installed("tibble")
  skip_if_not_installed("S4Vectors")
  formula <- y ~ x + g | se^2
  expected <- fitted(linear(formula, units))
  expect_named(expected, rownames(units))
  expect_identical(fitted(linear(formula, tibble::as_tibble(units))), unname(expected))
  expect_identical(fitted(linear("y ~ x + g | se^2", as.list(units))), unname(expected))
  expect_identical(with(units, fitted(linear(y ~ x + g | se^2, NULL))), unname(expected))
  s4 <- S4Vectors::DataFrame(units)
  s4$g <- S4Vectors::Rle(s4$g)
  expect_identical(fitted(linear(formula, s4)), expected)

  rownames(s4)[2] <- "unit1"
  s4$x[1] <- NA
  fit <- linear(formula, s4)
  expect_identical(nobs(fit), nrow(units) - 1L)
  expect_identical(rownames(augment(fit))[1:3], c("unit1", "unit1.1", "unit3"))
})

test_that("a formula that would mislead is refused", {
  refused <- function(formula, message) {
    expect_error(cfmodel(formula, units), message, fixed = TRUE, class = "cfmodel_formula_error")
  }
  refused(y ~ s(x), "y ~ s(x) | se^2")
  refused(~ x | se^2, "no response")
  refused(y ~ . | se^2, "Name each covariate")
  refused(y ~ x^2 | se^2, "I(x^2)")
  refused(y ~ x + (1 | g) | se^2, "factor(g)")
  refused(y ~ x + offset(se, x) | se^2, "one expression")
  refused(y ~ s(abs(y)) | se^2, "repeats the response")
  refused(y ~ s(x, sp = 1) | se^2, "only options")
  refused(y ~ s(x, bs = "cc") | se^2, "a basis that s() does not have")
  refused(y ~ x | se^2 | df | 1, "at most two |")
  refused(y ~ s(poly(x, 2)) | se^2, "several columns")
  refused(y ~ s(x, k = 1e6) | se^2, "k must be")
  refused(y ~ log(gene.lenght) | se^2, "Did you mean gene.length?")
  refused(y ~ x | var, "no column var")
  refused(y ~ x | c(1, 2), "one value for each")
})

test_that("update() changes the arguments, and any part of the formula", {
  fit <- cfmodel(y ~ (!flag) + x | se^2, units, method = "linear")
  expect_updated <- function(change, formula) {
    expect_identical(coef(update(fit, change)), coef(linear(formula, units)))
  }
  expect_updated(. ~ . + g, y ~ (!flag) + x + g | se^2)
  expect_updated(~ . - x, y ~ (!flag) | se^2)
  expect_updated(2 * . ~ . | 4 * ., 2 * y ~ (!flag) + x | 4 * se^2)
  expect_updated(y ~ g | 0.5, y ~ g | 0.5)
  expect_identical(deparse1(formula(update(fit, ~ . - x + g))), "y ~ (!flag) + g | se^2")
  expect_close(fitted(update(fit, method = "mle")), units$y)
  expect_identical(update(fit, method = NULL, evaluate = FALSE)$method, NULL)
  expect_error(update(fit, ~ . + df^2), "I(df^2)", fixed = TRUE)
  expect_error(update(fit, ~., units), "Name each argument")
})

test_that("update() keeps what the old terms read from the function that fitted them", {
  fit <- local({
    cutoff <- 8
    size <- 4
    cfmodel(y ~ I(gene.length > cutoff) + s(x, k = size) | se^2, units, method = "linear")
  })
  power <- 2
  expect_close(
    fitted(update(fit, ~ . + I(df^power))),
    fitted(linear(y ~ I(gene.length > 8) + s(x, k = 4) + I(df^2) | se^2, units))
  )
})

test_that("model.frame() has lm()'s columns, and the rows of fitted()", {
  units$y[3] <- NA
  frame <- model.frame(linear(y ~ log(x) + poly(df, 2) + g | se^2, units))
  reference <- model.frame(y ~ log(x) + poly(df, 2) + g, units, na.action = na.pass)
  expect_identical(dimnames(frame), list(rownames(units), c(names(reference), "se^2")))
  expect_close(frame[1:3], reference[1:3])
  expect_identical(frame$g, units$g)
})
