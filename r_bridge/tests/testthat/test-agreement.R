units <- simulate_units()

for (method in c("anchored", "paper", "linear", "deconv", "ebcf", "mle")) {
  test_that(paste("R and Python agree for the method", method), {
    fit <- cfmodel(y ~ s(x) + gene.length + g | se^2, units, method = method, seed = 3)
    options <- sprintf("method='%s', seed=3", method)
    expected <- python_answer("y ~ s(x) + gene.length + g | se**2", units, options)
    expect_named(as.data.frame(fit), names(expected))
    expect_close(as.data.frame(fit), expected)
  })
}

test_that("R and Python agree on the coefficients, residuals and thresholds", {
  units$x[c(2, 50)] <- NA
  fit <- cfmodel(y ~ s(x, k = 8) + flag + I(gene.length^2) | se^2, units)
  python <- function(result) {
    python_answer("y ~ s(x, k=8) + flag + I(gene.length**2) | se**2", units, result = result)
  }
  expect_close(coef(fit), python("fit.params"))
  expect_close(vcov(fit), python("fit.cov_params()"))
  expect_close(confint(fit, level = 0.9), python("fit.conf_int(0.1)"))
  expect_close(residuals(fit), python("fit.resid"))
  expect_close(as.data.frame(fit, level = 0.8), python("fit.summary_frame(0.2)"))
  expect_close(as.data.frame(fit, threshold = 1)$svalue, python("fit.get_prediction().svalue(1)"))
  expect_close(glance(fit)[c("nobs", "risk")], python("[fit.nobs, fit.risk]"))
})

test_that("R and Python agree for counts and variances", {
  expect_close(
    as.data.frame(cfmodel(cases ~ s(x) | expected, units, family = poisson)),
    python_answer("cases ~ s(x) | expected", units, "family='poisson'")
  )
  expect_close(
    as.data.frame(cfmodel(cases ~ x, units, family = "poisson")),
    python_answer("cases ~ x", units, "family='poisson'")
  )
  expect_close(
    as.data.frame(cfmodel(s2 ~ s(x) | df, units, family = "gamma")),
    python_answer("s2 ~ s(x) | df", units, "family='gamma'")
  )
})

test_that("options reach Python", {
  expect_close(
    fitted(cfmodel(y ~ x | se^2, units, center = 0, correction = FALSE)),
    python_answer("y ~ x | se**2", units, "center=0, correction=False")$mean
  )
  expect_close(
    fitted(cfmodel(y ~ s(x) | se^2, units, method = "paper", J = 6, h = c(1, 3), lam = 0.1)),
    python_answer("y ~ s(x) | se**2", units, "method='paper', J=6, h=[1, 3], lam=0.1")$mean
  )
})

test_that("cf_compare() gives Python's table", {
  table <- cf_compare(y ~ x | se^2, units, methods = c("mle", "linear"))
  expect_identical(table$method, c("linear", "mle"))
  expect_identical(table$converged, c(TRUE, TRUE))
  result <- "cf.compare('y ~ x | se**2', data, methods=['mle', 'linear']).iloc[:, :5]"
  expect_close(table[2:6], python_answer("y ~ x | se**2", units, result = result))
  expect_identical(cf_compare(cases ~ x, units, "poisson", methods = "linear")$method, "linear")
})

test_that("the linear method is metafor's BLUP", {
  skip_if_not_installed("metafor")
  reference <- metafor::rma(
    y ~ x + g, se^2,
    data = units, method = "ML", control = list(threshold = 1e-12)
  )
  fit <- linear(y ~ x + g | se^2, units)
  expect_close(fitted(fit), metafor::blup(reference)$pred, 1e-6)
  expect_close(coef(fit)[1:4], coef(reference), 1e-6)
  expect_close(exp(coef(fit)[["log_tau2:(Intercept)"]]), reference$tau2, 1e-6)
})
