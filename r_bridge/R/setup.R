# Find a Python. The R package carries the Python package's source, so a Python needs only these.
# They must equal the requirements in pyproject.toml.
python_version <- ">=3.10"
python_requirements <- c(
  "formulaic>=1.2.1,<2", "numpy>=1.26", "pandas>=2.2", "scipy>=1.12", "statsmodels>=0.14.1",
  "threadpoolctl>=3.5", "tqdm>=4.66"
)

# Must equal PROTOCOL in the Python package's cfmodel/_reticulate.
protocol <- 3L

# Unless the user has chosen a Python, reticulate 1.41 and later then provide one at first use.
.onLoad <- function(libname, pkgname) { # nolint: object_name_linter.
  if ("py_require" %in% getNamespaceExports("reticulate")) {
    declare <- getExportedValue("reticulate", "py_require")
    started <- reticulate::py_available(initialize = FALSE)
    declare(python_requirements, python_version = if (!started) python_version)
  }
}

#' @rawNamespace exportPattern("^cf_")
NULL

python_side <- function() {
  module <- tryCatch(import_bridge(), error = explain_python)
  if (!identical(as.integer(module$PROTOCOL), protocol)) {
    refuse(
      "dependency", "The cfmodel package in ", reticulate::py_config()$python, " is from another ",
      "release than the R package. Install both from the same release, or remove the Python one ",
      "so that R uses its own copy:\n  ", pip_command("uninstall", "cfmodel")
    )
  }
  module
}

# A Python's own cfmodel comes first.
import_bridge <- function() {
  tryCatch(reticulate::import("cfmodel._reticulate"), error = function(error) {
    if (!reticulate::py_available(initialize = FALSE) || !nzchar(carried_source())) {
      stop(error)
    }
    reticulate::import_from_path("cfmodel._reticulate", dirname(dirname(carried_source())))
  })
}

carried_source <- function() {
  system.file("python", "cfmodel", "__init__.py", package = "cfmodel")
}

pip_command <- function(verb, arguments, python = reticulate::py_config()$python) {
  paste(shQuote(python), "-m pip", verb, paste(shQuote(arguments), collapse = " "))
}

explain_python <- function(error) {
  wanted <- if (nzchar(carried_source())) python_requirements else "path/to/the/cfmodel/checkout"
  choose <- paste(
    "set the environment variable RETICULATE_PYTHON to its path (in ~/.Renviron, for example),",
    "and restart R."
  )
  if (reticulate::py_available(initialize = FALSE)) {
    config <- reticulate::py_config()
    problem <- paste0("R tried Python ", config$version, " at ", config$python, ", where cfmodel ")
    problem <- paste0(problem, "does not load. Run this in a terminal, and restart R:")
    command <- pip_command("install", wanted)
    choose <- paste0("Or, to use another Python (", python_version, "), ", choose)
  } else {
    tried <- Sys.getenv("RETICULATE_PYTHON")
    tried <- if (nzchar(tried)) paste("the Python at", tried) else "any Python"
    problem <- paste0("R could not start ", tried, ". Make one (", python_version, ") like this:")
    folder <- file.path(path.expand("~"), "cfmodel-env")
    python <- file.path(folder, if (.Platform$OS.type == "windows") "Scripts" else "bin", "python")
    command <- c(paste("python3 -m venv", shQuote(folder)), pip_command("install", wanted, python))
    choose <- paste0("That gives ", python, ". Then ", choose)
  }
  cause <- paste("The cause:", trimws(conditionMessage(error)))
  refuse("dependency", paste(c(problem, paste0("  ", command), choose, cause), collapse = "\n"))
}
