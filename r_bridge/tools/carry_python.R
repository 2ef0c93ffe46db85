# See that the R package carries the Python code. This runs in the R package's folder.
#
# inst/python/cfmodel is a link to the one source of that code. Windows checkouts and source
# archives lose the link, so the code is then copied to inst/copied, which git ignores.

version <- sprintf('__version__ = "%s"', read.dcf("DESCRIPTION", "Version")[1])

holds_code <- function(folder) {
  first <- file.path(folder, "cfmodel", "__init__.py")
  file.exists(first) && version %in% readLines(first)
}

if (holds_code("inst/python")) {
  unlink("inst/copied", recursive = TRUE)
} else if (holds_code("..")) {
  unlink("inst/copied", recursive = TRUE)
  dir.create("inst/copied")
  if (!file.copy("../cfmodel", "inst/copied", recursive = TRUE)) {
    stop("The Python code could not be copied into ", getwd(), "/inst. Make that folder writable.")
  }
} else if (!holds_code("inst/copied")) {
  stop(
    "This copy of the R package lacks its Python code, which is the folder cfmodel beside ",
    "r_bridge.\nGet the whole repository or source archive, and run this at its top:\n",
    "  R CMD INSTALL r_bridge\n",
    "To build a tarball where there are no symbolic links, first run this in r_bridge:\n",
    "  Rscript bootstrap.R",
    call. = FALSE
  )
}
