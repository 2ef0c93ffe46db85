set.seed(1)
growth <- data.frame(g = gl(15, 10), day = rep(0:9, 15), v = 0.5)
growth$y <- rnorm(150, rnorm(15)[growth$g] * growth$day / 2, sqrt(0.5))
growth$week <- growth$day / 7

test_that("a random slope predicts as mgcv's does, in either spelling", {
  skip_if_not_installed("mgcv")
  new <- data.frame(g = factor(1:15), day = 14, week = 2)
  theirs <- predict(mgcv::gam(y ~ s(g, day, bs = "re"), data = growth), new)
  for (formula in c(y ~ s(g, week, bs = "re") | v, y ~ s(g, by = day, bs = "re") | v)) {
    expect_close(predict(cfmodel(formula, growth), new), theirs, 0.03 * sd(theirs))
  }
})

test_that("whole numbers stay labels, with a warning that names both spellings", {
  growth$day <- growth$day %/% 5
  expect_warning(
    pairs <- cfmodel(y ~ 1 + (s(g, day, bs = "re")) | v, growth),
    "s\\(g, factor\\(day\\), bs.*s\\(g, by = day, bs", class = "cfmodel_warning"
  )
  spelt_out <- expect_silent(cfmodel(y ~ s(g, factor(day), bs = "re") | v, growth))
  expect_close(fitted(pairs), fitted(spelt_out))
  expect_silent(cfmodel(y ~ s(day, bs = "re") | v, growth))
})
