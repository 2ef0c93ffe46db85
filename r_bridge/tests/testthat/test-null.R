hospitals <- local({
  set.seed(1)
  risk <- runif(300, 0.1, 0.3)
  worse <- runif(300) < 0.2
  n <- sample(100:600, 300, replace = TRUE)
  deaths <- rbinom(300, n, plogis(qlogis(risk) + abs(rnorm(300, 0, 0.8)) * worse))
  data.frame(deaths, n, risk, worse, x = rnorm(300))
})

test_that("a column of nulls gives a list with an error rate", {
  fit <- cfmodel(deaths ~ x | n, hospitals, family = "binomial", null = "risk", sides = "learn")
  table <- as.data.frame(fit)
  called <- table$svalue < 0.05
  expect_gt(sum(called), 25)
  expect_gt(mean(hospitals$worse[called]), 0.9)
  expect_true(all(c("lfsr", "lfdr", "qvalue") %in% names(table)))
  expect_gt(coef(fit)[["side:(Intercept)"]], 2)
  expect_output(print(summary(fit)), "their risk")
  expect_equal(generics::augment(fit, newdata = hospitals[5:1, ])$.lfdr, table$lfdr[5:1])
  up <- table$mean > hospitals$risk & called
  expect_equal(cf_prob(fit, upper = hospitals$risk)[up], table$lfsr[up], ignore_attr = TRUE)
  prior <- cf_prior(fit, data.frame(x = 0, risk = 0.25))
  expect_equal(quantile(prior, 0.5), 0.25, ignore_attr = TRUE)
  expect_error(predict(fit, hospitals[c("deaths", "n", "x")]), "risk", class = "cfmodel_error")
})

test_that("rates have a null, and effects may lie on one side of it", {
  clinics <- transform(hospitals, expected = n * risk)
  fit <- cfmodel(deaths ~ 1 | expected, clinics, family = "poisson", null = 1, sides = "above")
  table <- as.data.frame(fit)
  expect_gte(min(table$mean_ci_lower), 1)
  expect_equal(table$lfsr, table$lfdr)
  expect_gt(mean(as.data.frame(fit, threshold = 0.2)$lfsr), mean(table$lfsr))
})

test_that("formulas are compared under a column of nulls", {
  formulas <- list(deaths ~ 1 | n, deaths ~ worse | n)
  table <- cf_compare(formulas, hospitals, family = "binomial", null = "risk")
  expect_match(table$formula[which.min(table$risk)], "worse")
})

test_that("a null or sides that make no sense are refused", {
  fit <- function(data = hospitals, ...) cfmodel(deaths ~ 1 | n, data, family = "binomial", ...)
  expect_error(fit(null = 1), "between 0 and 1", class = "cfmodel_error")
  expect_error(fit(null = "x"), "The null x is not", class = "cfmodel_error")
  expect_error(fit(null = "rsk"), "rsk", class = "cfmodel_error")
  expect_error(fit(null = hospitals$risk), "column's name", class = "cfmodel_error")
  expect_error(fit(sides = "above"), "needs null", class = "cfmodel_error")
  gap <- transform(hospitals, risk = replace(risk, 3, NA))
  expect_error(fit(gap, null = "risk", missing = "raise"), "risk", class = "cfmodel_error")
  expect_equal(nobs(fit(gap, null = "risk")), 299)
})
