# Lint, build and check the R package, and run the R examples in the docs. `make r-check` runs this.
# It needs no network, and works on a copy, so that it leaves nothing in the checkout.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)[1])
root <- dirname(dirname(normalizePath(gsub("~+~", " ", script, fixed = TRUE))))

fail <- function(...) {
  stop(..., call. = FALSE)
}

run <- function(program, ...) {
  if (system2(file.path(R.home("bin"), program), shQuote(c(...))) != 0) {
    fail("This failed: ", paste(program, ...))
  }
}

# R CMD check reads a repository's index, so it is given an empty one on disk.
stay_offline <- function() {
  dir.create("repository/src/contrib", recursive = TRUE)
  file.create("repository/src/contrib/PACKAGES")
  url <- paste0("file://", normalizePath("repository"))
  writeLines(sprintf("options(repos = c(CRAN = %s))", deparse(url)), "profile.R")
  Sys.setenv(
    R_PROFILE_USER = normalizePath("profile.R"), `_R_CHECK_XREFS_REPOSITORIES_` = url,
    `_R_CHECK_CRAN_INCOMING_` = "false", `_R_CHECK_SYSTEM_CLOCK_` = "false"
  )
}

install <- function() {
  dir.create("library")
  run("R", "CMD", "INSTALL", "--library=library", "r_bridge")
  .libPaths(c(normalizePath("library"), .libPaths()))
  Sys.setenv(R_LIBS = paste(.libPaths(), collapse = .Platform$path.sep))
}

check_style <- function() {
  options(lintr.linter_file = normalizePath("r_bridge/.lintr"))
  scripts <- Sys.glob(file.path(root, c("scripts", "vignettes"), "*.R"))
  lints <- c(list(lintr::lint_package("r_bridge")), lapply(scripts, lintr::lint))
  lapply(lints[lengths(lints) > 0], print)
  if (sum(lengths(lints)) > 0) {
    fail("lintr found the faults above.")
  }
}

check_help_is_current <- function() {
  if (utils::packageVersion("roxygen2") != read.dcf("r_bridge/DESCRIPTION", "RoxygenNote")[1]) {
    return(message("Another version of roxygen2 wrote the help pages, so they are not compared."))
  }
  digests <- function() tools::md5sum(Sys.glob(c("r_bridge/NAMESPACE", "r_bridge/man/*.Rd")))
  before <- digests()
  run("Rscript", "-e", "roxygen2::roxygenise('r_bridge')")
  if (!identical(digests(), before)) {
    fail("man/ or NAMESPACE is out of date. Run roxygen2::roxygenise('r_bridge').")
  }
}

check_package <- function() {
  run("R", "CMD", "build", "r_bridge")
  tarball <- Sys.glob("cfmodel_*.tar.gz")
  Sys.setenv(`_R_CHECK_TESTS_NLINES_` = "0") # show all that a failed test printed
  run("R", "CMD", "check", "--no-manual", "--run-donttest", tarball)
  if (!"Status: OK" %in% readLines("cfmodel.Rcheck/00check.log")) {
    fail("R CMD check has the warnings or notes above.")
  }
  output <- readLines("cfmodel.Rcheck/tests/testthat.Rout")
  tally <- utils::tail(grep("^\\[ FAIL", output, value = TRUE), 1)
  if (!any(grepl("FAIL 0 \\| WARN 0 \\| SKIP 0 \\| PASS [1-9]", tally))) {
    fail(paste(output, collapse = "\n"), "\nAn R test was skipped or gave a warning.")
  }
  message(tally)
}

# Each page's blocks run from top to bottom in a process of their own, with warnings as errors.
check_docs <- function() {
  file.copy(file.path(root, "data"), ".", recursive = TRUE)
  for (page in Sys.glob(file.path(root, c("README.md", "docs/*.md")))) {
    lines <- readLines(page, encoding = "UTF-8")
    is_fence <- startsWith(lines, "```")
    last_fence <- c("", lines[is_fence])[cumsum(is_fence) + 1]
    code <- lines[last_fence == "```r" & !is_fence]
    if (length(code) > 0) {
      message("Running the R examples of ", basename(page))
      writeLines(c("options(warn = 2)", "sink(nullfile())", code), "examples.R")
      run("Rscript", "examples.R")
    }
  }
}

if (!nzchar(Sys.getenv("RETICULATE_PYTHON"))) {
  fail("Set RETICULATE_PYTHON to a Python that has cfmodel, or run `make r-check`.")
}
setwd(tempdir()) # which R removes on exit
invisible(file.copy(file.path(root, "r_bridge"), ".", recursive = TRUE))
stay_offline()
install()
check_style()
check_help_is_current()
check_package()
check_docs()
message("The R package passed every check.")
