units <- simulate_units(120)

test_that("a censored range may vary by row, in a fit, in new data and in a comparison", {
  units$low <- ifelse(units$cases < 5, 0, ifelse(units$cases < 10, 5, NA))
  units$high <- units$low + 4
  units$shown <- replace(units$cases, units$cases < 10, NA)
  units$shown[which.max(units$cases)] <- NA # missing, and not suppressed
  table <- units[c("shown", "x", "expected", "low", "high")]
  formula <- shown ~ x | expected
  fit <- cfmodel(formula, table, poisson, censored = c("low", "high"))
  options <- "family='poisson', censored=('low', 'high')"
  expect_close(as.data.frame(fit), python_answer(deparse(formula), table, options))
  expect_identical(unname(which(is.na(fitted(fit)))), which.max(units$cases))
  known <- rev(which(!is.na(fitted(fit))))
  expect_close(predict(fit, table[known, ]), fitted(fit)[known])
  expect_length(predict(fit, table["x"]), 120)
  ranking <- cf_compare(list(formula, shown ~ 1 | expected), table, poisson,
    censored = c("low", "high")
  )
  expect_true(fit$risk %in% ranking$risk)

  from_zero <- python_answer(deparse(formula), table, "family='poisson', censored=(0, 'high')")
  for (ends in list(c(0, "high"), list(0, "high"))) {
    expect_close(as.data.frame(cfmodel(formula, table, poisson, censored = ends)), from_zero)
  }
  expect_error(cfmodel(formula, table, poisson, censored = c(0, "hihg")), "no column hihg")
  expect_error(cfmodel(formula, table, poisson, censored = table[4:5]), "name the columns")
  expect_error(cfmodel(formula, table, poisson, censored = c("high", "low")), "high|low")
})

test_that("a group of one stays in the fit, whether its variance is NA or 0 / 0", {
  units$df[1:3] <- 0
  units$g[1:3] <- "single"
  units$squares <- units$s2 * units$df / 10
  units$v <- replace(units$s2 / 10, 1:3, NA)
  stated <- cfmodel(y ~ poly(x, 2) + ordered(g) | v | df, units)
  computed <- cfmodel(y ~ poly(x, 2) + ordered(g) | squares / df | df, units)
  expect_false(anyNA(fitted(stated)))
  expect_close(fitted(computed), fitted(stated), 1e-6)
  expect_close(predict(computed, units[5:1, ]), fitted(computed)[5:1])
  units$df[1] <- 2
  expect_error(cfmodel(y ~ x | squares / squares | df, units), "NaN in row 'unit1'")
})

test_that("effective sample sizes need their option", {
  units$n_eff <- units$trials / 1.7
  units$p <- units$hits / units$trials
  formula <- p * n_eff ~ x | n_eff
  expect_error(cfmodel(formula, units, binomial), "fractional=TRUE", class = "cfmodel_data_error")
  expect_close(
    as.data.frame(cfmodel(formula, units, binomial, fractional = TRUE)),
    python_answer(deparse(formula), units, "family='binomial', fractional=True")
  )
})

test_that("a sum of responses draws a warning", {
  expect_warning(linear(y + x ~ 1 | se^2, units), "I(y + x)", fixed = TRUE)
  expect_silent(linear(I(y + x) ~ 1 | se^2, units))
})
