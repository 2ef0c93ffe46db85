units <- simulate_units()
units$region <- factor(rep(c("west", "east"), 100), c("west", "north", "east"))
fit <- cfmodel(cases ~ x | expected, units, family = poisson)

test_that("totals are Python's, however the groups are given", {
  expected <- python_answer(
    "cases ~ x | expected", units, "family='poisson'",
    "fit.get_prediction().average(data['g'], 'expected').summary_frame(0.1)"
  )
  name <- "g"
  for (rates in list(
    cf_average(fit, g, expected), cf_average(fit, "g", ~expected),
    cf_average(fit, name, "expected"),
    cf_average(fit, units$g, rev(stats::setNames(units$expected, rownames(units))))
  )) {
    expect_close(as.data.frame(rates, level = 0.9), expected, 1e-8)
    expect_identical(rownames(as.data.frame(rates)), c("a", "b", "c"))
  }
  expect_close(confint(rates, "b", level = 0.9), expected[2, 3:4], 1e-8)
  expect_output(print(rates), "Averages under cases ~ x | expected", fixed = TRUE)
})

test_that("totals answer the usual questions, and can be added up again", {
  cases <- cf_total(fit, by = region, weights = expected)
  means <- tapply(fitted(fit) * units$expected, droplevels(units$region), sum)
  expect_equal(as.data.frame(cases)$mean, as.vector(means))
  expect_identical(rownames(quantile(cases)), c("west", "east"))
  expect_close(cf_prob(cases, upper = quantile(cases, 0.3)[, 1]), c(0.3, 0.3), 1e-6)
  expect_identical(dim(cf_draws(cases, 3)), c(2L, 3L))
  expect_equal(sum(cf_ranks(cases)$rank), 3)
  gap <- cf_total(cases, weights = c(east = 1, west = -1))
  direct <- cf_total(fit, weights = ifelse(region == "east", expected, -expected))
  expect_equal(as.data.frame(gap), as.data.frame(direct))
  expect_error(quantile(cases, newdata = units), "no newdata", class = "cfmodel_option_error")
})

test_that("new and unsampled units have totals, and so has a fit that is read back", {
  new <- data.frame(x = c(0.1, 0.5, 0.9), people = c(10, 20, 30))
  prior <- cf_prior(fit, new)
  mean <- sum(new$people * as.data.frame(prior)$mean)
  expect_equal(as.data.frame(cf_total(prior, weights = people))$mean, mean)
  expect_equal(as.data.frame(cf_total(fit, weights = people, newdata = new))$mean, mean)
  saved <- unserialize(serialize(fit, NULL))
  expect_equal(confint(cf_total(saved, units$g, expected)), confint(cf_total(fit, g, expected)))
  expect_error(cf_total(saved, "region"), "data\\$column", class = "cfmodel_option_error")
})

test_that("benchmarked estimates meet their targets", {
  moved <- cf_benchmark(fit, c(east = 1.5, west = 1.2), region, expected)
  expect_identical(names(moved), rownames(units))
  west <- units$region == "west"
  expect_equal(weighted.mean(moved[west], units$expected[west]), 1.2)
  expect_equal(weighted.mean(moved[!west], units$expected[!west]), 1.5)
  expect_error(
    cf_benchmark(fit, c(east = 1), region), "no figure for 'west'",
    class = "cfmodel_option_error"
  )
  expect_error(cf_benchmark(fit, -1), "cannot be reached", class = "cfmodel_data_error")
})

test_that("bad groups and weights are refused", {
  expect_error(cf_total(fit, 1:3), "200 values", class = "cfmodel_option_error")
  expect_error(cf_total(fit, units$absent), "200 values", class = "cfmodel_option_error")
  expect_error(cf_total(fit, ~ g + region), "interaction", class = "cfmodel_option_error")
  expect_error(cf_total(fit, replace(g, 2, NA)), "row 'unit2'", class = "cfmodel_data_error")
  expect_error(cf_total(fit, weights = g), "numbers", class = "cfmodel_option_error")
  expect_error(cf_total(fit, weights = replace(x, 3, NA)), "'unit3'", class = "cfmodel_data_error")
  expect_error(cf_average(fit, g, g != "b"), "zero for 'b'", class = "cfmodel_data_error")
  raw <- cfmodel(y ~ 1 | se^2, units, method = "mle")
  expect_error(cf_total(raw), "default method", class = "cfmodel_option_error")
})

test_that("groups that differ, and that the formula lacks, draw one warning", {
  set.seed(1)
  areas <- data.frame(region = gl(20, 30), expected = 4)
  areas$cases <- rpois(600, 4 * exp(rnorm(20, 0, 0.4))[areas$region])
  plain <- cfmodel(cases ~ 1 | expected, areas, family = poisson)
  expect_warning(rates <- cf_average(plain, region), "s(region, bs='re')", fixed = TRUE)
  expect_warning(cf_total(plain, areas$region), "levels of region")
  expect_no_warning(confint(rates))
  cured <- cfmodel(cases ~ s(region, bs = "re") | expected, areas, family = poisson)
  expect_no_warning(cf_average(cured, region))
})
