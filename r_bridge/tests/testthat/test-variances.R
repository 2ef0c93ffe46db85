units <- simulate_units()
units$school.district <- rep(1:20, 10)
units$y <- units$y + sin(units$school.district)
fit <- cfmodel(y ~ x + s(school.district, bs = "re") | se^2, units)
formula <- 'y ~ x + s(`school.district`, bs="re") | se**2'

test_that("standard deviations and group effects are Python's, under R's names", {
  table <- cf_variance_components(fit, level = 0.9)
  expect_identical(rownames(table), c("unit", "school.district"))
  expect_close(table, python_answer(formula, units, "", "fit.variance_components(0.1)"), 1e-6)
  effects <- cf_group_effects(fit, "school.district")
  expect_identical(rownames(effects), as.character(1:20))
  expected <- python_answer(formula, units, "", "fit.group_effects('school.district')")
  expect_close(effects, expected, 1e-6)
  expect_identical(cf_group_effects(fit, 's(school.district, bs = "re")'), effects)
  expect_error(cf_group_effects(fit, "x"), "'school.district'", class = "cfmodel_option_error")
  expect_output(print(summary(fit)), "Sd of school.district: +[0-9.]+ \\(95% interval")
})

test_that("diagnostics have the data's rows, and the funnel is drawn", {
  checks <- cf_diagnostics(fit)
  expect_identical(rownames(checks), rownames(units))
  expect_close(checks, python_answer(formula, units, "", "fit.diagnostics()"), 1e-6)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  drawn <- plot(fit, "funnel", reference = 0, labels = TRUE, top = 3)
  expect_equal(drawn$precision, 1 / units$se)
  expect_equal(drawn$raw, units$y)
  expect_s3_class(ggplot2::ggplot_build(ggplot2::autoplot(fit, "funnel"))$plot, "ggplot")
})

test_that("cf_compare leaves whole groups out", {
  found <- cf_compare(y ~ x | se^2, units, methods = "linear", groups = school.district)
  expected <- python_answer(
    formula, units, "",
    "cf.compare('y ~ x | se**2', data, methods=['linear'], groups='school.district')"
  )
  expect_close(found[c("risk", "risk_se")], expected[c("risk", "risk_se")], 1e-8)
  expect_error(cf_compare(y ~ x | se^2, units, groups = 1:2), class = "cfmodel_option_error")
})
