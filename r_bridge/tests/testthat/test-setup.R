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

test_that("a Python that lacks the requirements is named, with the command to run", {
  skip_on_os("windows")
  python <- bare_python()
  output <- in_new_r(first_fit, env = python$env)
  command <- paste(shQuote(python$path), "-m pip install 'formulaic")
  expect_match(output, command, fixed = TRUE, all = FALSE)
})

test_that("a Python with only the requirements runs the R package's own copy", {
  skip_on_os("windows")
  packages <- dirname(dirname(reticulate::import("formulaic")$`__file__`))
  others <- tempfile()
  dir.create(others)
  kept <- grep("cfmodel", dir(packages), invert = TRUE, value = TRUE)
  file.symlink(file.path(packages, kept), others)
  output <- in_new_r(
    c("setwd(tempdir())", first_fit, "cat('', reticulate::import('cfmodel')$`__file__`, '\n')"),
    env = bare_python(others)$env
  )
  own <- system.file("python", "cfmodel", "__init__.py", package = "cfmodel")
  expect_identical(trimws(output), paste(9, own))
})
