units <- simulate_units()

test_that("new data get the training data's state, even one row at a time", {
  formulas <- c(
    y ~ poly(x, 3) + splines::bs(gene.length, 4) | se^2,
    y ~ I(scale(x)^2) + s(scale(gene.length), k = 5) + poly(se, df, degree = 2) | se^2,
    y ~ I(x > median(x)) + I(se - mean(se)) | se^2 / mean(se),
    y ~ cut(x, quantile(x), include.lowest = TRUE) + relevel(factor(g), "c") | 0.25,
    y ~ as.numeric(factor(g)) + ordered(df) + x:flag | se^2
  )
  for (formula in formulas) {
    fit <- cfmodel(formula, units)
    expect_close(predict(fit, units[7, ]), fitted(fit)[7])
    expect_close(predict(fit, units[20:11, ]), fitted(fit)[20:11])
  }
})

test_that("unseen rows get the model's posterior mean", {
  new <- data.frame(y = c(3, -1), x = c(1.05, 0.1), se = c(0.5, 2))
  fit <- linear(y ~ poly(x, 2) | se^2, units)
  prior <- drop(cbind(1, predict(poly(units$x, 2), new$x)) %*% coef(fit)[1:3])
  spread <- exp(coef(fit)[["log_tau2:(Intercept)"]])
  expect_close(predict(fit, new), prior + (new$y - prior) * spread / (spread + new$se^2))
  expect_close(predict(fit, transform(new, se = Inf)), prior)
})

test_that("factors are matched by their labels", {
  units$g <- factor(units$g)
  fit <- linear(y ~ g + factor(df) | se^2, units)
  expect_close(predict(fit, transform(units, g = factor(g, c("c", "a", "b")))), fitted(fit))
  expect_close(predict(fit, transform(units, g = as.character(g))), fitted(fit))
  expect_error(predict(fit, transform(units, g = "z")), "g has the level 'z'")
  expect_error(predict(fit, transform(units, df = 99)), "factor(df) has the level", fixed = TRUE)
  expect_identical(unname(predict(fit, transform(units[1, ], g = NA))), NA_real_)
})

test_that("later changes to the caller's variables do not reach a fit", {
  cutoff <- 0.5
  bend <- function(z) z^2
  fit <- linear(y ~ I(x > cutoff) + bend(x) | se^2, units)
  cutoff <- 0.9
  bend <- sqrt
  expect_close(predict(fit, units), fitted(fit))
})

test_that("an expression that cannot carry over to new data is refused", {
  expect_error(predict(linear(y ~ rank(x) | 0.1, units), units[1:5, ]), "depends on other rows")
  settings <- list2env(list(power = 2))
  bend <- function(z) z^settings$power
  fit <- linear(y ~ bend(x) | se^2, units)
  settings$power <- 3
  expect_error(predict(fit, units), "has changed since the fit")

  outside <- units$x
  expect_error(predict(linear(y ~ outside | se^2, units), units), "newdata lacks outside")
  expect_error(predict(fit, units[c("x", "y")]), "newdata lacks se")
  expect_error(predict(fit, transform(units, x = "1")), "x holds labels")
  expect_error(predict(fit, new_data = units), "no argument new_data")
})

test_that("a fit predicts after readRDS() in a new process", {
  cutoff <- 8
  bend <- function(z) z^2
  formula <- y ~ s(x) + poly(se, 2) + ordered(g) + I(gene.length > cutoff) + bend(df) | se^2
  fit <- cfmodel(formula, units)
  expect_identical(fit$saved[1:2], charToRaw("PK"))
  files <- c(tempfile(), tempfile())
  on.exit(unlink(files))
  saveRDS(list(fit = fit, new = units[1:9, ]), files[1])
  output <- in_new_r(c(
    sprintf("saved <- readRDS(%s)", deparse(files[1])),
    sprintf("saveRDS(augment(saved$fit, newdata = saved$new), %s)", deparse(files[2]))
  ))
  expect_identical(output, character())
  expect_identical(readRDS(files[2]), augment(fit, newdata = units[1:9, ]))

  fit$saved <- fit$saved[1:500]
  expect_error(predict(fit), "truncated", class = "cfmodel_saved_fit_error")
})
