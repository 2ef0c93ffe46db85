units <- simulate_units()
units$x[4] <- NA

# The linear method's posterior is normal, with moments that can be written down.
fit <- linear(y ~ x | se^2, units)
centre <- coef(fit)[[1]] + coef(fit)[[2]] * units$x
spread <- exp(coef(fit)[[3]])
kept <- spread / (spread + units$se^2)
means <- centre + kept * (units$y - centre)
sds <- as.data.frame(fit)$mean_se

test_that("probabilities and quantiles are the normal's", {
  expect_named(cf_prob(fit, lower = 1), rownames(units))
  expect_close(cf_prob(fit, lower = 1), pnorm(1, means, sds, lower.tail = FALSE))
  expect_close(cf_prob(fit, upper = units$y), pnorm(units$y, means, sds))
  expect_close(cf_prob(fit, 0, 1, units[9:8, ]), (pnorm(1, means, sds) - pnorm(0, means, sds))[9:8])
  quantiles <- quantile(fit, c(0.025, 0.7))
  expect_identical(dimnames(quantiles), list(rownames(units), c("2.5%", "70%")))
  expect_close(quantiles, c(qnorm(0.025, means, sds), qnorm(0.7, means, sds)), 1e-8)
  expect_close(quantile(fit, 0.5, newdata = units[7, ]), means[7])
})

test_that("bounds with names go to the units by name", {
  bounds <- setNames(units$y, rownames(units))
  expect_identical(cf_prob(fit, upper = rev(bounds)), cf_prob(fit, upper = units$y))
})

test_that("the transforms are the normal's", {
  variances <- kept * units$se^2
  expect_close(cf_mgf(fit, c(0, 1))[, 2], exp(means + variances / 2), 1e-8)
  expect_close(Im(cf_mgf(fit, 2i))[-4], Im(exp(2i * means - 2 * variances))[-4], 1e-8)
})

test_that("draws follow the posterior, and set.seed()", {
  draws <- cf_draws(fit, 4000, seed = 1, newdata = units[1:5, ])
  expect_close((rowMeans(draws) - means[1:5]) / sds[1:5], c(0, 0, 0, NA, 0), 0.07)
  expect_close(apply(draws, 1, sd) / sds[1:5], c(1, 1, 1, NA, 1), 0.05)
  set.seed(2)
  first <- cf_draws(fit)
  expect_false(identical(cf_draws(fit), first))
  set.seed(2)
  expect_identical(cf_draws(fit), first)
})

test_that("the prior needs only covariates", {
  new <- data.frame(x = c(0.2, NA, 0.9), row.names = c("a", "b", "c"))
  expected <- coef(fit)[[1]] + coef(fit)[[2]] * new$x
  prior <- cf_prior(fit, new)
  table <- as.data.frame(prior)
  expect_identical(rownames(table), rownames(new))
  expect_close(table$mean, expected)
  expect_close(table$mean_se, c(1, NA, 1) * sqrt(spread), 0.02)
  expect_close(cf_prob(prior, upper = 1), pnorm(1, expected, table$mean_se))
  expect_close(quantile(prior, 0.9), qnorm(0.9, expected, table$mean_se), 1e-8)
  expect_identical(dim(cf_draws(prior, 5)), c(3L, 5L))
  expect_output(print(prior), "The fitted prior of y ~ x")
  expect_close(as.data.frame(cf_prior(fit))$mean, centre)
  expect_close(as.data.frame(cf_prior(fit, units))$mean, centre)
  for (unsampled in list(new, cbind(new, se = Inf), cbind(new, se = Inf, y = NA))) {
    expect_close(predict(fit, unsampled), expected)
  }
  expect_length(predict(linear(y ~ 1 | 0.3, units), new), 3)
})

test_that("a response that is lost by a slip does not give the prior", {
  slips <- list(data.frame(x = 1, Y = 2), data.frame(x = 1, y_new = 2), data.frame(x = 1, se = 1))
  for (new in slips) {
    expect_error(predict(fit, new), "(lacks|no column) y", class = "cfmodel_error")
  }
  expect_error(predict(linear(units$y ~ 1 | units$se^2, NULL), units), "lacks units")
})

test_that("questions that make no sense are refused", {
  refused <- function(call, cure) expect_error(call, cure, class = "cfmodel_option_error")
  refused(cf_prob(fit), "lower, upper or both")
  refused(cf_prob(fit, 1:3), "one for each row")
  refused(cf_prob(fit, 2, 1), "must not exceed")
  refused(cf_prob(units, 1), "needs a fit")
  refused(quantile(fit, 95), "between 0 and 1")
  refused(cf_draws(fit, 0), "n must be")
  refused(cf_mgf(fit, 1 + 1i), "imaginary")
})
