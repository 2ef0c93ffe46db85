releases <- sapply(c("0.1.0", "0.2.0"), simplify = FALSE, function(version) {
  readRDS(test_path("fixtures", sprintf("release-%s.rds", version)))
})

for (version in names(releases)) for (name in names(releases[[version]]$fits)) {
  test_that(paste("a fit saved by release", version, "gives the answers that it gave:", name), {
    released <- releases[[version]]
    fit <- released$fits[[name]]
    then <- released$answers[[name]]
    expect_same <- function(now, before) expect_equal(now, before, tolerance = 1e-8)
    # The ends of an interval are solved for, to about seven digits.
    expect_near <- function(now, before) expect_equal(now, before, tolerance = 1e-6)

    frame <- as.data.frame(fit, level = 0.9)
    expect_same(frame[-(3:4)], then$frame[-(3:4)])
    expect_near(frame, then$frame)
    expect_same(predict(fit, released$new), then$new$fit[, "fit"])
    expect_near(predict(fit, released$new, se.fit = TRUE, interval = "confidence"), then$new)
    expect_same(tidy(fit, conf.int = TRUE), then$coefficients)
    expect_same(glance(fit)[names(then$model)], then$model)
    expect_near(augment(fit), then$augmented)
    expect_same(residuals(fit), then$residuals)
    now <- summary(fit)
    expect_same(now[c("terms", "coefficients")], then$summary[c("terms", "coefficients")])
    expect_output(print(now), sprintf("%.3f", then$model$risk), fixed = TRUE)
    expect_output(print(fit), deparse1(fit$formula), fixed = TRUE)
  })
}
