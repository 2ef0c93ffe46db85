units <- simulate_units()

test_that("Python's C() is sent to factor()", {
  expect_error(linear(y ~ C(g) | se^2, units), "Write factor(g) or", fixed = TRUE)
  expect_error(linear(y ~ s(x, by = C(df)) | se^2, units), "Write factor(df) or", fixed = TRUE)
})

test_that("a new row with only its covariates is sent to the prior", {
  fit <- linear(y ~ log(expected) | se^2, units)
  new <- transform(units[1:2, ], y = c(1, NA), se = c(1, NA))
  expect_warning(predict(fit, new), "'unit2'.*cf_prior", class = "cfmodel_warning")
  new$expected[2] <- 0 # as in DESeq2's genes with no reads
  expect_identical(unname(is.na(expect_silent(predict(fit, new)))), c(FALSE, TRUE))
})

test_that("a summary names the spike, and does not pass the intercept off as typical", {
  described <- summary(cfmodel(y ~ s(x) | se^2, units))
  expect_identical(intersect(described$terms$part, c("spike", "null")), "spike")
  expect_match(described$notes, "Intercept is not a typical value.*cf_prior", all = FALSE)
})
