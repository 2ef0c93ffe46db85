panel <- function() {
  set.seed(2)
  data <- expand.grid(year = 2011:2018, area = 1:20)
  series <- replicate(20, stats::arima.sim(list(ar = 0.8), 8, sd = 0.5))
  data$y <- rnorm(160, c(series), 0.3)
  data
}

wide <- function(units) {
  x <- matrix(rnorm(150 * 12), 150, dimnames = list(NULL, paste0("x_", 1:12)))
  units$y <- units$y + x[, 3]
  x[1:4, 5] <- NA
  list(data = cbind(units, x), x = x)
}

test_that("an offset gives glm's coefficients, and new data need its column", {
  set.seed(3)
  data <- data.frame(risk = runif(200, 0.05, 0.5), x = rnorm(200), n = 200, id = 1:200)
  data$k <- rbinom(200, data$n, plogis(qlogis(data$risk) + 0.3 * data$x + rnorm(200, 0, 0.25)))
  fit <- cfmodel(cbind(k, n - k) ~ x + offset(qlogis(risk)), data, binomial)
  peer <- glm(cbind(k, n - k) ~ x + offset(qlogis(risk)), quasibinomial, data)
  expect_close(coef(fit)[c("(Intercept)", "x")], coef(peer), 0.02)
  expect_close(
    fitted(fit),
    python_answer("k ~ x + offset(logit(risk)) | n", data, "family='binomial'", "fit.fittedvalues"),
    1e-8
  )
  new <- predict(fit, data.frame(x = 0, risk = c(0.1, 0.4)))
  expect_close(diff(qlogis(new)), diff(qlogis(c(0.1, 0.4))), 0.05)
  expect_error(predict(fit, data.frame(x = 0)), "lacks risk", class = "cfmodel_data_error")
  data$risk[7] <- 0
  expect_error(
    cfmodel(k ~ offset(qlogis(risk)) | n, data, binomial), "qlogis(risk) is NaN or infinite",
    fixed = TRUE, class = "cfmodel_data_error"
  )
  expect_error(cfmodel(k ~ x:offset(risk) | n, data, binomial), "part of an interaction")
})

test_that("a series is Python's, reports its correlation, and forecasts after saving", {
  data <- panel()
  fit <- cfmodel(y ~ s(year, area, bs = "ar1") | 0.09, data)
  python <- python_answer('y ~ s(year, area, bs="ar1") | 0.09', data, result = "fit.fittedvalues")
  expect_close(fitted(fit), python, 1e-6)
  expect_close(cf_variance_components(fit)["year:area", "correlation"], 0.8, 0.15)
  expect_output(print(summary(fit)), "Correlation in year:area")
  saveRDS(fit, path <- tempfile())
  later <- as.data.frame(cf_prior(readRDS(path), data.frame(year = 2019:2022, area = 3)))
  expect_true(all(diff(later[[2]]) > 0))
})

test_that("a time that is a date or text is refused", {
  data <- transform(panel(), day = as.Date(paste0(year, "-01-01")), text = paste0("y", year))
  expect_error(cfmodel(y ~ s(day, bs = "ar1") | 1, data), "holds dates", class = "cfmodel_error")
  expect_error(cfmodel(y ~ s(text, bs = "ar1") | 1, data), "time text", class = "cfmodel_error")
})

test_that("a pool takes a pattern, names or a matrix, and a gap drops no row", {
  made <- wide(simulate_units(150))
  x <- made$x
  chosen <- colnames(x)
  fit <- cfmodel(y ~ pool("x_*") | se^2, made$data)
  expect_equal(nobs(fit), 150)
  expect_close(fitted(fit), python_answer('y ~ pool("x_*") | se**2', made$data)$mean, 1e-8)
  expect_close(coef(fit)[["x_3"]], 1, 0.3)
  expect_close(fitted(cfmodel(y ~ pool(chosen) | se^2, made$data)), fitted(fit))
  of_matrix <- cfmodel(y ~ pool(x) | se^2, made$data[c("y", "se")])
  expect_close(fitted(of_matrix), fitted(fit))
  expect_close(coef(of_matrix)[["xx_3"]], coef(fit)[["x_3"]])
  expect_output(print(summary(of_matrix)), "pool(x) ", fixed = TRUE)
  expect_close(predict(of_matrix, list(x = x[1:5, ])), predict(fit, as.data.frame(x[1:5, ])))
  expect_error(predict(of_matrix, list(x = x[1:5, 12:1])), "same columns")
})

test_that("a pool refuses text, the response, and a pattern that matches nothing", {
  data <- wide(simulate_units(150))$data
  refused <- function(formula, text) {
    expect_error(cfmodel(formula, data), text, fixed = TRUE, class = "cfmodel_error")
  }
  refused(y ~ pool("z_*") | se^2, "matches no column")
  refused(y ~ pool("*") | se^2, "matches the response y")
  refused(y ~ pool(x_1, g) | se^2, "g must be numeric")
  refused(y ~ pool(x_1, scale = TRUE) | se^2, "must list columns")
})

test_that("sf's sparse lists of neighbours are read by position", {
  set.seed(1)
  data <- data.frame(area = 101:112, y = rnorm(12, 1:12 / 3))
  touching <- lapply(1:12, function(i) intersect(c(i - 1, i + 1), 1:12))
  sparse <- structure(touching, class = c("sgbp", "list"), region.id = as.character(1:12))
  pairs <- cbind(101:111, 102:112)
  expect_close(
    fitted(cfmodel(y ~ s(area, bs = "mrf", neighbours = sparse) | 1, data)),
    fitted(cfmodel(y ~ s(area, bs = "mrf", neighbours = pairs) | 1, data))
  )
})
