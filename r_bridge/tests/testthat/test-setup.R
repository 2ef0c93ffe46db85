first_fit <- paste(
  "cat(tryCatch(nobs(cfmodel(y ~ 1 | 1, list(y = 1:9), method = 'mle')),",
  "cfmodel_dependency_error = conditionMessage))"
)

# A Python with no packages but those in `folders`.
bare_python <- function(folders = character()) {
  home <- tempfile()
  system2(reticulate::py_config()$python, c("-m venv --without-pip", shQuote(home)))
  python <- file.path(home, "bin", "python")
  path <- paste(folders, collapse = .Platform$path.sep)
  env <- paste0(c("RETICULATE_PYTHON=", "PYTHONPATH="), shQuote(c(python, path)))
  list(path = python, env = env)
}

test_that("a Python that cannot start is named", {
  absent <- tempfile()
  output <- in_new_r(first_fit, env = paste0("RETICULATE_PYTHON=", shQuote(absent)))
  expect_match(output, paste("could not start the Python at", absent), fixed = TRUE, all = FALSE)
  expect_match(output, "set the environment variable RETICULATE_PYTHON", all = FALSE)
})

test_that("a Python that lacks the requirements is named, with a command that it can run", {
  skip_on_os("windows")
  python <- bare_python()
  output <- in_new_r(first_fit, env = python$env)
  expect_match(output, "-m ensurepip|uv pip install", all = FALSE)
  expect_match(output, paste0(shQuote(python$path), ".* 'formulaic"), all = FALSE)
})

test_that("the R package's own copy runs, whatever else is named cfmodel", {
  skip_on_os("windows")
  packages <- dirname(dirname(reticulate::import("formulaic")$`__file__`))
  others <- tempfile()
  dir.create(others)
  kept <- grep("cfmodel", dir(packages), invert = TRUE, value = TRUE)
  file.symlink(file.path(packages, kept), others)
  python <- bare_python(others)
  in_the_way <- list(
    nothing = NULL,
    folder = "dir.create('cfmodel')",
    imported_folder = "dir.create('cfmodel'); invisible(reticulate::import('cfmodel'))",
    script = "writeLines('raise SystemError', 'cfmodel.py')",
    old_release = c(
      "dir.create('cfmodel')", "writeLines('__version__ = \"0.2.0\"', 'cfmodel/__init__.py')"
    )
  )
  where <- "cat('', reticulate::import('cfmodel')$`__file__`, '\\n')"
  for (obstacle in in_the_way) {
    output <- in_new_r(c("setwd(tempdir())", obstacle, first_fit, where), env = python$env)
    expect_identical(trimws(output), paste(9, carried_source()))
  }
})

test_that("a Python that has started is asked only for the packages that it was not asked for", {
  added <- NULL
  declare <- function(packages) {
    if (missing(packages)) list(packages = c("numpy", "Pandas<4")) else added <<- packages
  }
  declare_late(declare)
  expect_identical(setdiff(python_requirements, added), c("numpy>=1.26", "pandas>=2.2"))
})

test_that("the citation has the package and the paper", {
  expect_match(format(expect_silent(utils::citation("cfmodel"))), "Sugasawa", all = FALSE)
})
