units <- simulate_units()
fit <- cfmodel(y ~ x | se^2, units, method = "linear")

refused <- function(call, cure) {
  testthat::expect_error(call, cure, fixed = TRUE, class = "cfmodel_error")
}

test_that("augment() never puts results on other rows", {
  skip_if_not_installed("tibble")
  table <- tibble::as_tibble(units)
  fit <- linear(y ~ x | se^2, table)
  sorted <- table[order(table$y), ]
  for (each in list(sorted, as.data.frame(sorted), as.list(sorted), sorted["x"], table[-1, ])) {
    refused(augment(fit, data = each), "fitted rows, in order")
  }
  expect_warning(augment(fit, data = sorted["g"]), "cannot be checked")
  expect_close(expect_silent(augment(fit, data = table[c("g", "y")]))$.fitted, fitted(fit))
  expect_close(augment(fit, newdata = sorted)$.fitted, fitted(fit)[order(table$y)])
  expect_s3_class(augment(fit), "tbl_df")
  sorted[c("x", "y", "se")] <- round(sorted[c("x", "y", "se")], 1)
  refused(augment(fit, data = sorted), "fitted rows, in order")
})

test_that("augment() warns of data that it cannot take at face value", {
  table <- `rownames<-`(units, NULL)
  fit <- linear(y ~ x | se^2, table)
  rounded <- transform(table, x = round(x, 2), y = round(y, 1), se = round(se, 1))
  for (edited in list(rounded, transform(table, x = rev(x)))) {
    expect_warning(beside <- augment(fit, edited), "not what was fitted")
    expect_close(beside$.fitted, fitted(fit))
  }
  expect_warning(new <- augment(fit, table, table[3:1, ]), "data is ignored")
  expect_close(new$.fitted, fitted(fit)[3:1])
})

test_that("no method swallows an argument", {
  known <- attr(methods(class = "cfmodel"), "info")$generic
  others <- c("plot", "autoplot", "update", "$", "[[")
  # Release 0.1.0 ignored the dots of all the rest.
  strict <- c("predict", "confint", "augment", "quantile")
  for (generic in setdiff(known, c(others, "coerce", "initialize", "show", "slotsFromS3"))) {
    expect <- if (generic %in% strict) expect_error else expect_warning
    expect(capture.output(do.call(generic, list(fit, alpha = 0.5))), "no argument alpha")
  }
  refused(update(fit, alpha = 0.5), "alpha")
  expect_warning(as.data.frame(fit, conf.level = 0.5), "newdata, level, threshold")
  expect_warning(residuals(fit, type = "pearson"), "type is ignored")
  expect_warning(fitted(fit, "response"), "newdata is ignored")
  refused(predict(fit, type = "link"), 'type must be "response"')
  refused(predict(fit, interval = "prediction"), "interval must be")
  expect_warning(summary(fit, 0.9), "in that position")
})

test_that("the arguments that have a meaning are honoured", {
  expect_identical(fitted(fit, newdata = units[3:1, ]), predict(fit, units[3:1, ]))
  expect_identical(predict(fit, type = "response"), fitted(fit))
  expect_identical(residuals(fit, type = "response"), residuals(fit))
  ratios <- tidy(fit, conf.int = TRUE, exponentiate = TRUE)
  expect_close(ratios[c("estimate", "conf.low", "conf.high")], exp(c(coef(fit), confint(fit))))
  expect_close(ratios$std.error, sqrt(diag(vcov(fit))))
  expect_identical(cbind(units["g"], fit)$mean, unname(fitted(fit)))
  expect_output(print(list(fit), quote = FALSE), "200 units")
})

test_that("other packages' arguments are refused with the cure, before they are evaluated", {
  refused(cfmodel(y ~ x | se^2, units, subset = x > 0.5), "data = subset")
  refused(cfmodel(y ~ x, units, weights = 1 / se^2), "sampling variance")
  refused(cfmodel(cases ~ x, units, "poisson", offset = log(expected)), "exposure")
  refused(cfmodel(y ~ x | se^2, units, na.action = na.omit), "missing =")
  refused(cfmodel(y ~ x | se^2, units, method = "REML"), 'method = "linear"')
})

test_that("metafor's call gets the cure, and calls nothing", {
  studies <- data.frame(yi = units$y, vi = units$se^2, sei = units$se, x = units$x)
  calls <- 0
  vi <- function(...) calls <<- calls + 1
  cure <- "yi ~ x | vi"
  refused(cfmodel(yi ~ x, vi, data = studies), cure)
  refused(cfmodel(yi ~ x, sei^2, data = studies), cure)
  refused(cfmodel(yi ~ x, studies$vi, data = studies), cure)
  refused(cfmodel(studies$yi ~ 1, studies$vi), cure)
  refused(cfmodel(yi, vi, data = studies), cure)
  refused(cfmodel(yi, vi, mods = ~x, data = studies), cure)
  refused(cfmodel(yi ~ x, vi = vi, data = studies), cure)
  refused(cfmodel(yi ~ x, sei = sei, data = studies), "sei^2")
  refused(cf_compare(yi ~ x, vi, data = studies), cure)
  expect_identical(calls, 0)
})
