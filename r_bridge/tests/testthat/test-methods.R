units <- simulate_units()
units$x[4] <- NA
fit <- cfmodel(y ~ s(x) + log(gene.length) + g | se^2, units)

test_that("print() and summary() speak of the user's formula", {
  expect_output(print(fit), "199 units (1 more dropped", fixed = TRUE)
  text <- paste(capture.output(print(summary(fit))), collapse = "\n")
  expect_match(text, "y ~ s(x) + log(gene.length) + g | se^2", fixed = TRUE)
  expect_match(text, "Dropped \\(missing\\): +1\n")
  expect_false(any(grepl("cfvar", c(text, names(coef(fit))))))
  terms <- summary(fit)$terms
  expect_setequal(terms$term[terms$part == "location"], c("s(x)", "log(gene.length)", "g"))
  expect_true(all(c("(Intercept)", "gb") %in% rownames(summary(fit)$coefficients)))
})

test_that("the methods agree with one another", {
  table <- as.data.frame(fit, level = 0.9)
  expect_identical(rownames(table), rownames(units))
  expect_identical(predict(fit), fitted(fit))
  expect_close(fitted(fit) + residuals(fit), replace(units$y, 4, NA))
  both <- predict(fit, se.fit = TRUE, interval = "confidence", level = 0.9)
  expect_identical(dimnames(both$fit), list(rownames(units), c("fit", "lwr", "upr")))
  expect_close(both, table[c("mean", "mean_ci_lower", "mean_ci_upper", "mean_se")])
  expect_equal(confint(fit, level = 0.9), confint.default(fit, level = 0.9))
  expect_identical(confint(fit, "gb"), confint(fit)["gb", , drop = FALSE])
  expect_error(confint(fit, "gz"), "not gz")
  expect_error(predict(fit, interval = "confidence", level = 95), class = "cfmodel_option_error")
  expect_identical(update(fit, method = "linear")$method, "linear")
})

test_that("tidy(), glance() and augment() return data frames", {
  coefficients <- tidy(fit, conf.int = TRUE)
  expect_identical(coefficients$term, names(coef(fit)))
  expect_close(coefficients[c("estimate", "conf.low", "conf.high")], c(coef(fit), confint(fit)))
  expect_identical(glance(fit)$nobs, 199L)
  augmented <- augment(fit)
  expect_identical(augmented[names(units)], units)
  expect_close(augmented[-seq_along(units)], c(as.data.frame(fit), list(residuals(fit))))
  expect_close(augment(fit, newdata = units[9:5, ])$.fitted, fitted(fit)[9:5])
  expect_error(augment(fit, units[200:1, ]), "fitted rows, in order")
})

test_that("a fit without coefficients has every method", {
  raw <- cfmodel(y ~ 1 | se^2, units, method = "mle")
  expect_close(fitted(raw), units$y)
  expect_identical(dim(tidy(raw, conf.int = TRUE)), c(0L, 7L))
  expect_output(print(summary(raw)), "mle")
})

test_that("a fit leaves R's random numbers alone, and does not load rpy2", {
  before <- .Random.seed
  linear(y ~ x | se^2, units)
  expect_identical(.Random.seed, before)
  expect_false(reticulate::py_eval("'rpy2' in __import__('sys').modules"))
})
