units <- simulate_units()
units$base <- exp(units$x / 4)
fit <- cfmodel(cases ~ x | expected, units, family = poisson)

test_that("a ratio is the posterior divided by a column that the formula need not read", {
  for (net in list(
    cf_relative(fit, base), cf_relative(fit, "base"), cf_relative(fit, ~ exp(x / 4))
  )) {
    expect_equal(quantile(net), quantile(fit) / units$base)
  }
  expect_equal(cf_prob(net, lower = 1), cf_prob(fit, lower = units$base))
  expect_equal(cf_draws(net, 2, seed = 1), cf_draws(fit, 2, seed = 1) / units$base)
  expect_equal(confint(cf_relative(fit, 2)), quantile(fit, c(0.025, 0.975)) / 2, ignore_attr = TRUE)
  expect_identical(rownames(as.data.frame(net)), rownames(units))
  expect_gt(cor(cf_ranks(net)$rank, -fitted(fit) / units$base, method = "spearman"), 0.95)
  expect_output(print(net), "Ratios under cases ~ x | expected", fixed = TRUE)
})

test_that("a Gaussian fit gives differences, with signs from the column", {
  normal <- cfmodel(y ~ x | se^2, units)
  table <- as.data.frame(cf_relative(normal, base))
  below <- unname(cf_prob(normal, upper = units$base))
  expect_equal(table$mean, unname(fitted(normal)) - units$base)
  expect_equal(table$lfsr, pmin(below, 1 - below))
})

test_that("relative values combine with totals, new data, priors and saved fits", {
  sums <- cf_total(cf_relative(fit, base), by = g, weights = base)
  expect_equal(confint(sums), confint(cf_total(fit, by = g)))
  size <- c(table(units$g))
  expect_equal(confint(cf_relative(sums, rev(size))), confint(sums) / size)
  new <- cf_relative(fit, base, newdata = units[1:9, ])
  expect_equal(
    confint(cf_total(new, weights = base)), confint(cf_total(fit, newdata = units[1:9, ]))
  )
  prior <- cf_prior(fit, units[1:9, c("x", "base")])
  expect_equal(quantile(cf_relative(prior, base)), quantile(prior) / units$base[1:9])
  saved <- unserialize(serialize(fit, NULL))
  expect_equal(quantile(cf_relative(saved, units$base)), quantile(fit) / units$base)
  expect_error(cf_relative(saved, base), "to = data$column", fixed = TRUE)
})

test_that("a missing value leaves its row out, and a bad one is named", {
  expect_identical(which(is.na(cf_ranks(cf_relative(fit, replace(base, 3, NA)))$rank)), 3L)
  expect_error(
    cf_relative(fit, replace(base, 3, 0)), paste0("zero, negative.*", rownames(units)[3]),
    class = "cfmodel_data_error"
  )
  expect_error(cf_relative(fit, g), "numeric column", class = "cfmodel_option_error")
  expect_error(cf_relative(fit), "numeric column", class = "cfmodel_option_error")
  expect_error(cf_relative(fit, 1:2), "200 values", class = "cfmodel_option_error")
})
