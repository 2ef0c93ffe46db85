holds <- function(fit, text) length(grepRaw(text, serialize(fit, NULL), fixed = TRUE)) > 0

# Built at run time, so that the text is in no function's code.
secret <- paste("private", "note")
units <- simulate_units(60)
units$patient <- secret

test_that("a fit holds neither the other columns nor the caller's variables", {
  fits <- (function(table) {
    unrelated <- table$patient
    power <- 2
    raise <- function(z, times = power) if (times == 0) 1 else z * raise(z, times - 1)
    bend <- function(z) {
      table <- raise(z)
      table
    }
    settings <- list(cutoff = 0.5, note = unrelated)
    curve <- approxfun(0:1, 2:3)
    list(
      linear(y ~ x | se^2, table),
      linear(y ~ bend(x) + curve(se) | se^2, table),
      linear(y ~ I(x > settings$cutoff) | se^2, table),
      linear(table$y ~ table[["x"]] | table[, "se"]^2, NULL),
      linear(y ~ sapply(x, bend) + sapply(se, function(z) z^power) | se^2, as.list(table)),
      do.call(cfmodel, list(y ~ x | se^2, table, method = "linear")),
      update(cfmodel(y ~ 1 | se^2, table, method = "linear"), ~ . + bend(x))
    )
  })(units)
  expect_true(holds(units, secret))
  for (fit in fits) {
    expect_false(holds(fit, secret))
    expect_false(holds(fit, "patient"))
  }
  expect_close(fitted(fits[[2]]), fitted(linear(y ~ I(x^2) + se | se^2, units)), 1e-8)
  expect_close(fitted(fits[[4]]), fitted(fits[[1]]))
  for (fit in fits[-4]) {
    expect_close(predict(unserialize(serialize(fit, NULL)), units[5:1, ]), fitted(fit)[5:1])
  }
})

test_that("a fit does not hold the script that made it", {
  script <- c(
    paste("#", secret), "bend <- function(z) { z^2 }",
    "cfmodel(y ~ bend(x) + sapply(se, function(z) { z }) | se^2, units, method = 'linear')"
  )
  expect_false(holds(eval(parse(text = script, keep.source = TRUE)), secret))
})

test_that("augment() finds the other columns while the table is at hand and unchanged", {
  fit <- cfmodel(y ~ x | se^2, units, method = "linear")
  expect_identical(augment(fit)[names(units)], units)
  units <- units[order(units$y), ]
  alone <- augment(fit)
  expect_identical(names(alone)[1:4], c("x", "se", "y", ".fitted"))
  expect_close(alone$.fitted + alone$.resid, alone$y)
})
