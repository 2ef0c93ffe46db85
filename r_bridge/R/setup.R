# Find a Python. The R package carries the Python package's source, so a Python needs only these.
# They must equal the requirements in pyproject.toml.
python_version <- ">=3.10"
python_requirements <- c(
  "formulaic>=1.2.1,<2", "numpy>=1.26", "pandas>=2.2", "scipy>=1.12", "statsmodels>=0.14.1",
  "threadpoolctl>=3.5", "tqdm>=4.66"
)

# Must equal PROTOCOL in the Python package's cfmodel/_reticulate.
protocol <- 4L

# Unless the user has chosen a Python, reticulate 1.41 and later then provide one at first use.
.onLoad <- function(libname, pkgname) { # nolint: object_name_linter.
  if (!python_started()) {
    declare_requirements(python_requirements, python_version = python_version)
  }
}

python_started <- function() {
  reticulate::py_available(initialize = FALSE)
}

declare_requirements <- function(...) {
  if ("py_require" %in% getNamespaceExports("reticulate")) {
    getExportedValue("reticulate", "py_require")(...)
  }
}

# Whether this is the Python that reticulate provides. It has no pip, and reticulate adds to it.
python_is_managed <- function() {
  python_started() && isTRUE(reticulate::py_config()$ephemeral)
}

# A Python that has started takes new packages, but no new terms for those that it was asked for.
declare_late <- function(declare = declare_requirements) {
  name_of <- function(requirements) tolower(sub("[^[:alnum:]._-].*", "", requirements))
  asked <- name_of(declare()$packages)
  wanted <- python_requirements[!name_of(python_requirements) %in% asked]
  if (length(wanted) > 0) {
    declare(wanted)
  }
}

python_side <- function() {
  module <- tryCatch(import_bridge(), error = explain_python)
  if (!identical(as.integer(module$PROTOCOL), protocol)) {
    refuse(
      "dependency", "Python has already imported a cfmodel from another release than the R ",
      "package. Restart R and fit before you import it, or install the same release in ",
      reticulate::py_config()$python, "."
    )
  }
  module
}

session <- new.env(parent = emptyenv())

import_bridge <- function() {
  if (is.null(session$bridge)) {
    if (python_is_managed()) {
      declare_late()
    }
    finder <- system.file("find_cfmodel.py", package = "cfmodel")
    reticulate::py_run_file(finder, local = TRUE)$load(
      format(utils::packageVersion("cfmodel")), carried_source()
    )
    session$bridge <- reticulate::import("cfmodel._reticulate")
  }
  session$bridge
}

# python/cfmodel is a link in a checkout. Where that is broken, tools/carry_python.R makes a copy.
carried_source <- function() {
  system.file(c("python", "copied"), "cfmodel", "__init__.py", package = "cfmodel")[1]
}

install_command <- function(python, has_pip = TRUE) {
  wanted <- paste(shQuote(python_requirements), collapse = " ")
  if (has_pip) {
    paste(shQuote(python), "-m pip install", wanted)
  } else if (nzchar(Sys.which("uv"))) {
    paste("uv pip install --python", shQuote(python), wanted)
  } else {
    c(paste(shQuote(python), "-m ensurepip"), install_command(python))
  }
}

explain_python <- function(error) {
  lead <- paste0("Or, to use another Python (", python_version, "),")
  if (python_is_managed()) {
    problem <- paste(
      "cfmodel does not load in the Python that reticulate provided. Restart R, and run this",
      "before anything starts Python:"
    )
    command <- "library(cfmodel)"
  } else if (python_started()) {
    config <- reticulate::py_config()
    problem <- paste0("R tried Python ", config$version, " at ", config$python, ", where cfmodel ")
    problem <- paste0(problem, "does not load. Run this in a terminal, and restart R:")
    command <- install_command(config$python, reticulate::py_module_available("pip"))
  } else {
    tried <- Sys.getenv("RETICULATE_PYTHON")
    tried <- if (nzchar(tried)) paste("the Python at", tried) else "any Python"
    problem <- paste0("R could not start ", tried, ". Make one (", python_version, ") like this:")
    folder <- file.path(path.expand("~"), "cfmodel-env")
    python <- file.path(folder, if (.Platform$OS.type == "windows") "Scripts" else "bin", "python")
    command <- c(paste("python3 -m venv", shQuote(folder)), install_command(python))
    lead <- paste0("That gives ", python, ". Then")
  }
  choose <- paste(
    lead, "set the environment variable RETICULATE_PYTHON to its path (in ~/.Renviron, for",
    "example), and restart R."
  )
  cause <- paste("The cause:", trimws(conditionMessage(error)))
  refuse("dependency", paste(c(problem, paste0("  ", command), choose, cause), collapse = "\n"))
}
