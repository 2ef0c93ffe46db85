units <- simulate_units()
formulas <- list(
  gaussian = y ~ s(x) | se^2, poisson = cases ~ s(x) | expected, gamma = s2 ~ s(x) | df
)

test_that("an exact row is kept as it is, and one with an infinite variance has no effect", {
  units$se[1:2] <- c(0, Inf)
  fit <- cfmodel(y ~ s(x) | se^2, units)
  expect_identical(unlist(as.data.frame(fit)[1, 1:2], use.names = FALSE), c(units$y[1], 0))
  expect_close(predict(fit, transform(units[2, ], y = 100)), fitted(fit)[2])
  expect_close(fitted(fit)[-2], fitted(cfmodel(y ~ s(x) | se^2, units[-2, ])), 1e-8)
})

test_that("the scale of y does not matter", {
  expected <- fitted(cfmodel(y ~ x | se^2, units))
  for (size in c(1e-9, 1e9)) {
    expect_close(fitted(cfmodel(y * size ~ x | (se * size)^2, units)) / size, expected, 1e-5)
  }
})

test_that("a wild estimate stays where it is, with a warning", {
  units$y[1] <- 1e6
  expect_warning(fit <- cfmodel(y ~ s(x) | se^2, units), "far beyond", class = "cfmodel_warning")
  expect_close(fitted(fit)[1], 1e6, 1e-3)
})

test_that("infinite and undefined values are named with their rows, in every family", {
  for (family in names(formulas)) {
    formula <- formulas[[family]]
    formula[[3]][[2]] <- quote(s(log(x)))
    for (value in c(0, -1)) {
      units$x[6] <- value
      expect_error(cfmodel(formula, units, family), "log\\(x\\).* row 'unit6'")
    }
    expect_error(cfmodel(formula, as.list(units), family), "row 6", class = "cfmodel_data_error")
  }
})

test_that("numbers read as text are refused, with R's cure", {
  units$x <- sub(".", ",", format(units$x), fixed = TRUE)
  for (formula in c(y ~ x | se^2, y ~ s(x) | se^2, y ~ log(x) | se^2, x ~ 1 | se^2, y ~ 1 | x)) {
    expect_error(cfmodel(formula, units), "x .*holds text, such as '0,.*read\\.csv\\(\\)")
  }
  units$chromosome <- c(a = "1", b = "2", c = "X")[units$g]
  expect_error(linear(y ~ chromosome | se^2, units), "write factor(chromosome)", fixed = TRUE)
  expect_close(
    fitted(linear(y ~ factor(chromosome) | se^2, units)), fitted(linear(y ~ g | se^2, units))
  )
  expect_error(cfmodel(factor(cases) ~ 1, units, "poisson"), "must be numeric")
})

test_that("an error quotes the cell that is not a number", {
  units$x <- replace(as.character(units$x), c(3, 50), c("", "n/a"))
  for (formula in c(y ~ x | se^2, y ~ log(x) | se^2, x ~ 1 | se^2, y ~ I((g == "a") * x) | se^2)) {
    expect_error(cfmodel(formula, units), "'n/a'", class = "cfmodel_error")
  }
})

test_that("DESeq2's genes with no reads pass quietly", {
  genes <- with(units, data.frame(baseMean = exp(5 * x), log2FoldChange = y, lfcSE = se))
  genes[1, ] <- 0
  genes[2, ] <- c(0, NA, NA)
  formula <- log2FoldChange ~ s(log(baseMean)) | lfcSE^2
  fit <- expect_silent(cfmodel(formula, genes, null = 0))
  expect_close(fitted(fit), c(0, NA, fitted(cfmodel(formula, genes[-(1:2), ], null = 0))))
  expect_close(predict(fit, genes[1:4, ]), fitted(fit)[1:4])
  expect_identical(which(is.na(as.data.frame(cf_prior(fit))$mean)), 1:2)
})

test_that("doubts arrive as R warnings", {
  expect_warning(linear(y ~ x | se, units), "write se^2", fixed = TRUE, class = "cfmodel_warning")
  expect_silent(linear(y ~ x | I(se), units))
  units$t <- units$y / units$se
  for (formula in c(y ~ x | abs(y / t), y ~ x | sqrt(s2), y ~ x | units$se)) {
    expect_match(capture_warnings(linear(formula, units)), "standard error.*\\^2", all = FALSE)
  }
  expect_silent(linear(y ~ x | (y / t)^2, units))
  twins <- transform(units, g = replace(g, 1:9, "A"))
  expect_warning(linear(y ~ g | se^2, twins), "g has .*'A'")
  expect_warning(linear(y ~ ordered(g) | se^2, twins), "'A'")
  expect_warning(linear(y ~ x + I(2 * x) | se^2, units), "I(2 * x)", fixed = TRUE)
})

test_that("what a family cannot use is refused", {
  expect_error(cfmodel(y ~ x | -s2, units), "-s2 is negative", class = "cfmodel_data_error")
  expect_error(cfmodel(cases + 0.5 ~ x, units, "poisson"), "not a whole number")
  expect_error(cfmodel(log(s2) ~ x | df, units, "gamma"), "log(s2) is negative", fixed = TRUE)
  expect_error(cfmodel(cases ~ x, units, poisson("sqrt")), "no choice of link")
  expect_error(as.data.frame(linear(cases ~ x, units, "poisson"), threshold = 1), "has no sign")
})

test_that("bad tables and options are refused", {
  formula <- y ~ x | se^2
  expect_error(cfmodel(formula, units[0, ]), "no rows")
  expect_error(cfmodel(formula, as.matrix(units)), "as.data.frame")
  expect_error(cfmodel(formula, cbind(units, x = 1)), "several columns named x")
  expect_error(cfmodel(formula, transform(units, x = NA)), "x is missing in 200")
  expect_error(cfmodel(formula, units, correction = NA), "without NA")
  expect_error(cfmodel(formula, units, seed = NA_integer_), "without NA")
  expect_error(cfmodel(formula, units, centre = 0), "centre", class = "cfmodel_option_error")
})

test_that("text in any encoding survives", {
  units$place <- c(a = "Bern", b = "Z\u00fcrich", c = "[Gen:f]")[units$g]
  rownames(units)[1] <- "caf\xe9"
  fit <- linear(y ~ place | se^2, units)
  expect_close(fitted(fit), fitted(linear(y ~ g | se^2, units)))
  expect_true("placeZ\u00fcrich" %in% names(coef(fit)))
  expect_close(predict(fit, transform(units, place = iconv(place, "UTF-8", "latin1"))), fitted(fit))
})

test_that("a logged exposure, as in glm's offset, warns", {
  areas <- data.frame(cases = rep(c(3, 9, 4, 20, 7), 6), expected = seq(4, 12, length.out = 30))
  expect_warning(
    cfmodel(cases ~ 1 | log(expected), areas, family = "poisson"), "not an offset",
    class = "cfmodel_warning"
  )
})

test_that("the warnings about a table's values give cures in R", {
  hidden <- transform(simulate_units(600), cases = replace(cases, cases < 10, NA))
  expect_warning(linear(cases ~ x | expected, hidden, "poisson"), "censored=c(0, 9)", fixed = TRUE)

  set.seed(1)
  sloped <- data.frame(se = exp(runif(600, -2, 0)))
  sloped$y <- rnorm(600, 2 * log(sloped$se), sloped$se)
  notes <- function(formula) summary(suppressWarnings(linear(formula, sloped)))$notes
  expect_match(notes(y ~ 1 | se^2), "Add s(log(se^2))", fixed = TRUE, all = FALSE)
  expect_false(any(grepl("Add s", notes(y ~ s(log(se^2)) | se^2))))
})
