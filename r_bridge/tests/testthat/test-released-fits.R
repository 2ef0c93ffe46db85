files <- dir(test_path("fixtures"), "^release-.*[.]rds$", full.names = TRUE)
releases <- setNames(lapply(files, readRDS), gsub("^release-|[.]rds$", "", basename(files)))

test_that("every release has its saved fits", {
  earlier <- c("0.1.0", "0.2.0", "0.3.0", "0.4.0")
  expected <- unique(c(earlier, format(utils::packageVersion("cfmodel"))))
  expect_identical(setdiff(expected, names(releases)), character())
})

for (version in names(releases)) for (name in names(releases[[version]]$fits)) {
  test_that(paste("a fit saved by release", version, "gives the answers that it gave:", name), {
    released <- releases[[version]]
    fit <- released$fits[[name]]
    fit$kept <- NULL # so that the saved model answers, and not the tables that it kept
    then <- released$answers[[name]]
    expect_same <- function(now, before) expect_equal(now, before, tolerance = 1e-8)
    # The ends of an interval are solved for, to about seven digits.
    expect_near <- function(now, before) expect_equal(now, before, tolerance = 1e-6)

    frame <- as.data.frame(fit, level = 0.9)
    expect_same(frame[-(3:4)], then$frame[-(3:4)])
    expect_near(frame, then$frame)
    new <- then$newdata %||% released$new
    at_new <- function(...) {
      suppressWarnings(predict(fit, new, ...), classes = "cfmodel_unnamed_genes_warning")
    }
    expect_same(c(at_new()), then$new$fit[, "fit"])
    expect_near(at_new(se.fit = TRUE, interval = "confidence"), then$new)
    expect_same(tidy(fit, conf.int = TRUE), then$coefficients)
    expect_same(glance(fit)[names(then$model)], then$model)
    expect_near(augment(fit), then$augmented)
    expect_same(residuals(fit), then$residuals)
    if (!is.null(then$total)) {
      expect_near(as.data.frame(cf_total(fit, weights = !is.na(fitted(fit)))), then$total)
      expect_near(cf_variance_components(fit), then$components)
    }
    now <- summary(fit)
    expect_same(now[c("terms", "coefficients")], then$summary[c("terms", "coefficients")])
    expect_output(print(now), sprintf("%.3f", then$model$risk), fixed = TRUE)
    expect_output(print(fit), deparse1(fit$formula), fixed = TRUE)
  })
}
