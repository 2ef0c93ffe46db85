set.seed(1)
waved <- data.frame(dose = runif(800), g = gl(2, 1, 800), z = rnorm(800))
waved$se <- exp(2 * waved$dose - 1)
waved$y <- rnorm(800, 2 * sin(6 * waved$dose), sqrt(0.16 + waved$se^2))

test_that("a missing curve is named in R's terms, and the advice cures it", {
  warned <- expect_warning(
    fit <- cfmodel(y ~ sqrt(dose) + g | se^2, waved), "Add s(sqrt(dose)) to",
    fixed = TRUE, class = "cfmodel_lack_of_fit_warning"
  )
  expect_identical(warned$code, "lack_of_fit")
  found <- cf_check(fit)
  expect_named(found, c("against", "part", "pvalue", "coverage", "advice"))
  expect_setequal(found$against, c("sqrt(dose)", "se^2", "sqrt(dose):g"))
  expect_lt(found$coverage[1], 0.8)
  expect_output(print(summary(fit)), "Formula check: +Add s\\(sqrt\\(dose\\)\\)")
  cured <- expect_silent(cfmodel(reformulate(paste(found$advice[1], "| se^2"), "y"), waved))
  expect_true(all(is.na(cf_check(cured)$coverage)))
})

test_that("a fit with nothing to test has no rows, and one with no regression is refused", {
  expect_identical(dim(cf_check(cfmodel(z ~ 1 | 0.5, waved))), c(0L, 5L))
  raw <- cfmodel(y ~ 1 | se^2, waved, method = "mle")
  expect_error(cf_check(raw), "no regression", class = "cfmodel_option_error")
})
