simulate_units <- function(n = 200) {
  set.seed(1)
  units <- data.frame(
    x = runif(n), gene.length = rnorm(n, 8), se = runif(n, 0.3, 1),
    g = sample(c("a", "b", "c"), n, replace = TRUE), flag = runif(n) > 0.5,
    expected = runif(n, 2, 30), df = sample(3:8, n, replace = TRUE),
    row.names = paste0("unit", seq_len(n))
  )
  effect <- rnorm(n, sin(4 * units$x) + 0.5 * (units$g == "b"), 0.8)
  units$y <- rnorm(n, effect, units$se)
  units$cases <- rpois(n, units$expected * exp(effect / 2))
  units$s2 <- exp(effect) * rchisq(n, units$df) / units$df
  units$trials <- ceiling(units$expected) + 5
  units$hits <- rbinom(n, units$trials, plogis(effect))
  units
}

# Python's own answer, reached through a text file and not through the package's bridge.
python_answer <- function(formula, data, options = "", result = "fit.summary_frame()") {
  given <- tempfile()
  answer <- tempfile()
  on.exit(unlink(c(given, answer)))
  doubles <- vapply(data, is.double, TRUE)
  data[doubles] <- lapply(data[doubles], sprintf, fmt = "%.17g")
  utils::write.csv(data, given, row.names = FALSE)
  reticulate::py_run_string(local = TRUE, convert = FALSE, paste(
    sep = "\n",
    "import cfmodel as cf, pandas as pd",
    sprintf("exact = dict.fromkeys([%s], float)", toString(sQuote(names(data)[doubles], FALSE))),
    sprintf("data = pd.read_csv(r'%s', dtype=dict.fromkeys(exact, object)).astype(exact)", given),
    sprintf("fit = cf.fit('%s', data, %s)", formula, options),
    sprintf("pd.DataFrame(%s).to_csv(r'%s', index=False)", result, answer)
  ))
  utils::read.csv(answer, blank.lines.skip = FALSE)
}

# The largest difference counts, where expect_equal() would take the mean.
expect_close <- function(actual, expected, tolerance = 1e-10) {
  actual <- as.double(unlist(actual))
  expected <- as.double(unlist(expected))
  testthat::expect_identical(is.na(actual), is.na(expected))
  testthat::expect_true(any(!is.na(expected)))
  testthat::expect_lt(max(abs(actual - expected), na.rm = TRUE), tolerance)
}

linear <- function(formula, data, ...) {
  cfmodel::cfmodel(formula, data, method = "linear", ...)
}

# The output of code that runs in a new R process.
in_new_r <- function(code, env = character()) {
  script <- tempfile(fileext = ".R")
  on.exit(unlink(script))
  writeLines(c(sprintf(".libPaths(%s)", deparse1(.libPaths())), "library(cfmodel)", code), script)
  system2(
    file.path(R.home("bin"), "Rscript"), c("--vanilla", shQuote(script)),
    stdout = TRUE, stderr = TRUE, env = c("R_TESTS=", env)
  )
}
