test_that("effective sample sizes need the option, and survive saving and new data", {
  areas <- data.frame(x = seq(-1, 1, length.out = 60), n_eff = 8.3 + (1:60 * 7) %% 31 / 1.7)
  areas$p <- plogis(areas$x + sin(1:60))
  expect_error(cfmodel(p * n_eff ~ x | n_eff, areas, binomial), "fractional ?= ?TRUE")

  raw <- cfmodel(p * n_eff ~ x | n_eff, areas, binomial, "mle", fractional = TRUE)
  successes <- areas$p * areas$n_eff
  expect_equal(
    unname(predict(raw, interval = "confidence")[, 2]),
    qbeta(0.025, successes, areas$n_eff - successes + 1)
  )

  fit <- cfmodel(p * n_eff ~ x | n_eff, areas, binomial, fractional = TRUE)
  reopened <- unserialize(serialize(fit, NULL))
  expect_equal(unname(predict(reopened, areas[1:5, ])), fitted(fit)[1:5])
  pairs <- cfmodel(cbind(p * n_eff, (1 - p) * n_eff) ~ x, areas, binomial, fractional = TRUE)
  expect_equal(fitted(pairs), fitted(fit), tolerance = 1e-6)
  expect_equal(nrow(cf_compare(p * n_eff ~ x | n_eff, areas, binomial, fractional = TRUE)), 3)
})
