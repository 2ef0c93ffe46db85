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

test_that("R and Python agree on exact nulls", {
  units$y[1:120] <- rnorm(120, 0, units$se[1:120])
  fit <- cfmodel(y ~ x | se^2, units, null = 0)
  expected <- python_answer("y ~ x | se**2", units, "null=0")
  expect_named(as.data.frame(fit), names(expected))
  expect_close(as.data.frame(fit), expected)
  expect_close(augment(fit)[c(".lfdr", ".qvalue")], expected[c("lfdr", "qvalue")])
  share <- python_answer("y ~ x | se**2", units, "null=0", "[fit.null_share]")
  expect_close(glance(fit)$null_share, share)
  expect_output(print(fit), "Share of nulls")
  expect_output(print(summary(fit)), "Share of nulls")
  expect_error(cfmodel(y ~ x | se^2, units, null = 0, center = 0), class = "cfmodel_option_error")
})

test_that("R and Python agree on estimated variances", {
  units$v <- 0.3 * units$s2
  fit <- cfmodel(y ~ x | v | df - 1, units)
  expect_close(as.data.frame(fit), python_answer("y ~ x | v | df - 1", units))
  expect_close(predict(fit, units[5:3, ]), fitted(fit)[5:3])
  expect_close(
    fitted(update(fit, . ~ . | . | 9, moderated = TRUE)),
    python_answer("y ~ x | v | 9", units, "moderated=True")$mean
  )
  expect_error(cfmodel(y ~ x | v | df - 5, units), "df - 5 is", class = "cfmodel_data_error")
  expect_error(cf_mgf(fit, 1), "cf_prob()", fixed = TRUE)
})

test_that("R and Python agree on proportions, however glm() would write them", {
  expected <- python_answer("hits ~ x | trials", units, "family='binomial'")
  units$misses <- units$trials - units$hits
  fit <- cfmodel(cbind(hits, misses) ~ x, units, binomial)
  expect_close(as.data.frame(fit), expected)
  expect_close(fitted(cfmodel(hits ~ x | trials, units, binomial())), expected$mean)
  expect_close(predict(fit, units[3:1, c("hits", "misses", "x")]), expected$mean[3:1])
  expect_close(predict(fit, units["x"]), as.data.frame(cf_prior(fit))$mean)
  expect_error(cfmodel(cbind(hits, misses) ~ x, units), "family = binomial")
  expect_error(cfmodel(cbind(hits, misses) ~ x | trials, units, binomial), "its own trials")
  expect_error(cfmodel(hits / trials ~ x | trials, units, "binomial"), class = "cfmodel_data_error")
  expect_error(cfmodel(hits ~ x | trials, units, binomial("probit")), "no choice of link")
})

test_that("R and Python agree on censored counts, whose rows keep their covariates", {
  units$g[units$cases < 3] <- "only small"
  units$cases[units$cases < 10] <- NA
  fit <- cfmodel(cases ~ x + g | expected, units, poisson, censored = c(0, 9))
  expected <- python_answer("cases ~ x + g | expected", units, "family='poisson', censored=(0, 9)")
  expect_close(as.data.frame(fit), expected)
  expect_identical(nobs(fit), nrow(units))
  coded <- update(fit, . ~ poly(x, 2) + ordered(g))
  expect_false(anyNA(fitted(coded)))
  expect_close(predict(coded, units), fitted(coded))
  expect_error(
    cfmodel(cbind(cases, 99 - cases) ~ x, units, binomial, censored = c(0, 9)), "column of its own"
  )
})

test_that("R and Python agree on smooths by level and pooled factors", {
  units$school <- rep(1:20, 10)
  units$y <- units$y + rnorm(20)[units$school]
  fit <- expect_silent(cfmodel(y ~ g + s(x, by = g, k = 5) + s(school, bs = "re") | se^2, units))
  python <- function(result) {
    python_answer('y ~ g + s(x, by=g, k=5) + s(school, bs="re") | se**2', units, result = result)
  }
  expect_close(fitted(fit), python("fit.fittedvalues"))
  new <- transform(units, school = 99)
  expect_close(predict(fit, new), python("fit.predict(data.assign(school=99))"))
  expect_true("school20" %in% names(coef(fit)))
  expect_close(predict(fit, transform(units[1:3, ], school = as.double(school))), fitted(fit)[1:3])
  expect_false(any(grepl("cfvar", c(names(coef(fit)), summary(fit)$terms$term))))

  units$school <- factor(units$school)
  units$o <- ordered(units$g)
  fit <- cfmodel(y ~ o + s(x) + s(x, by = o) + s(school, bs = "re") | se^2, units)
  expect_setequal(grep(":o", summary(fit)$terms$term, value = TRUE), c("s(x):o[b]", "s(x):o[c]"))
  unseen <- predict(fit, transform(units[c(1, 1), ], school = c("new", "newer")))
  expect_equal(unseen[[1]], unseen[[2]])
})

test_that("R and Python agree on ranks", {
  units$x[2] <- NA
  table <- cf_ranks(linear(y ~ x | se^2, units), level = 0.8, top = 10)
  expect_identical(dimnames(table), list(rownames(units), c("rank", "lower", "upper", "prob_top")))
  result <- "(p := fit.get_prediction()).ranks(0.2).assign(top=p.prob_top(10))"
  expect_close(table, python_answer("y ~ x | se**2", units, "method='linear'", result))
})

test_that("cf_compare() ranks formulas on their common rows", {
  units$g[1] <- NA
  formulas <- list(none = y ~ 1 | se^2, y ~ ordered(g) + poly(x, 2) | se^2)
  expect_warning(table <- cf_compare(formulas, units, methods = "linear"), "199 rows")
  expect_identical(table$formula, c("y ~ ordered(g) + poly(x, 2) | se^2", "none"))
  risks <- vapply(formulas[2:1], function(formula) linear(formula, units[-1, ])$risk, 1)
  expect_close(table[c("risk", "gap")], c(risks, risks - risks[1]), 1e-6)
  expect_error(cf_compare(c(y ~ 1 | se^2, -y ~ x | se^2), units), "-y", class = "cfmodel_error")
})
