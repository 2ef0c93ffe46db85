holds <- function(fit, text) length(grepRaw(text, serialize(fit, NULL), fixed = TRUE)) > 0

# Built at run time, so that the text is in no function's code.
secret <- paste("private", "note")
units <- simulate_units(60)
units$patient <- secret

test_that("a fit holds neither the other columns nor the caller's variables", {
  fits <- (function(table) {
    unrelated <- table$patient
    power <- 2
    raise <- function(z, times = power) if (times == 0) 1 else z * raise(z, times - 1)
    bend <- function(z) {
      table <- raise(z)
      table
    }
    settings <- list(cutoff = 0.5, note = unrelated)
    curve <- approxfun(0:1, 2:3)
    list(
      linear(y ~ x | se^2, table),
      linear(y ~ bend(x) + curve(se) | se^2, table),
      linear(y ~ I(x > settings$cutoff) | se^2, table),
      linear(table$y ~ table[["x"]] | table[, "se"]^2, NULL),
      linear(y ~ sapply(x, bend) + sapply(se, function(z) z^power) | se^2, as.list(table)),
      do.call(cfmodel, list(y ~ x | se^2, table, method = "linear")),
      update(cfmodel(y ~ 1 | se^2, table, method = "linear"), ~ . + bend(x))
    )
  })(units)
  expect_true(holds(units, secret))
  for (fit in fits) {
    expect_false(holds(fit, secret))
    expect_false(holds(fit, "patient"))
  }
  expect_close(fitted(fits[[2]]), fitted(linear(y ~ I(x^2) + se | se^2, units)), 1e-8)
  expect_close(fitted(fits[[4]]), fitted(fits[[1]]))
  for (fit in fits[-4]) {
    expect_close(predict(unserialize(serialize(fit, NULL)), units[5:1, ]), fitted(fit)[5:1])
  }
})

test_that("a fit does not hold the script that made it", {
  script <- c(
    paste("#", secret), "bend <- function(z) { z^2 }",
    "cfmodel(y ~ bend(x) + sapply(se, function(z) { z }) | se^2, units, method = 'linear')"
  )
  expect_false(holds(eval(parse(text = script, keep.source = TRUE)), secret))
})

test_that("a live fit has the table's other columns, however the table was passed", {
  fit_to <- function(part) cfmodel(y ~ x | se^2, part, method = "linear")
  halves <- split(units, units$flag)
  fits <- lapply(halves, fit_to)
  invisible(gc())
  for (half in names(halves)) {
    expect_identical(fits[[half]]$data, halves[[half]])
    expect_identical(fits[[half]][["data"]], halves[[half]])
    expect_identical(augment(fits[[half]])[names(units)], halves[[half]])
  }
  expect_identical(augment(fit_to(as.list(units)))$patient, units$patient)
  expect_identical(fits[[1]]$coef, coef(fits[[1]]))
})

test_that("sorting a data.table in place does not reach its fit", {
  skip_if_not_installed("data.table")
  table <- data.table::as.data.table(units)
  fit <- cfmodel(y ~ x | se^2, table, method = "linear")
  data.table::setorderv(table, "y")
  beside <- augment(fit)
  expect_close(beside$.fitted + beside$.resid, beside$y)
})

test_that("the whole table goes when its fit does", {
  count <- function() {
    invisible(gc())
    length(whole_tables)
  }
  before <- count()
  fit <- linear(y ~ x | se^2, units)
  expect_identical(count(), before + 1L)
  rm(fit)
  expect_identical(count(), before)
})

test_that("a fit that is read back finds the other columns while its table is unchanged", {
  live <- cfmodel(y ~ x | se^2, units, method = "linear")
  fit <- unserialize(serialize(live, NULL))
  expect_identical(fit$data, units[c("x", "se", "y")])
  expect_identical(augment(fit)[names(units)], units)
  units <- units[order(units$y), ]
  alone <- augment(fit)
  expect_identical(names(alone)[1:4], c("x", "se", "y", ".fitted"))
  expect_close(alone$.fitted + alone$.resid, alone$y)
  expect_identical(augment(live)[names(alone)], alone)
  expect_identical(augment(live)$patient, units$patient)
})

test_that("a saved fit gives its usual tables where there is no Python", {
  fit <- cfmodel(y ~ s(x) | se^2, units, null = 0)
  tables <- quote(list(summary(fit), as.data.frame(fit), augment(fit)[c("y", ".fitted", ".lower")]))
  file <- tempfile()
  saveRDS(fit, file)
  output <- in_new_r(env = paste0("RETICULATE_PYTHON=", shQuote(tempfile())), c(
    sprintf("fit <- readRDS(%s)", deparse(file)),
    sprintf("saveRDS(%s, %s)", deparse1(tables), deparse(file)),
    "cat(reticulate::py_available(), '\\n')"
  ))
  expect_identical(trimws(output), "FALSE")
  fit$kept <- NULL # so that Python answers
  expect_equal(readRDS(file), eval(tables), tolerance = 1e-10)
})
