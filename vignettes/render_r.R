# Render NAME.Rmd as OUTDIR/NAME.md, with its figures in OUTDIR/NAME_files/.
# Usage: Rscript vignettes/render_r.R OUTDIR NAME, with RETICULATE_PYTHON set.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)[1])
here <- dirname(normalizePath(gsub("~+~", " ", script, fixed = TRUE)))
root <- dirname(here)
output <- commandArgs(trailingOnly = TRUE)[1]
name <- commandArgs(trailingOnly = TRUE)[2]
if (is.na(name)) {
  stop("Usage: Rscript vignettes/render_r.R OUTDIR NAME", call. = FALSE)
}
dir.create(output, showWarnings = FALSE, recursive = TRUE)
output <- normalizePath(output)

# Work in R's temporary folder, so that a failure leaves the last rendering as it was.
setwd(tempdir())
dir.create("library")
arguments <- c("CMD", "INSTALL", "--library=library", file.path(root, "r_bridge"))
if (system2(file.path(R.home("bin"), "R"), shQuote(arguments)) != 0) {
  stop("The R package did not install.", call. = FALSE)
}
.libPaths(c(normalizePath("library"), .libPaths()))

named <- function(ending) paste0(name, ending)
sources <- c(file.path(here, named(".Rmd")), file.path(root, "data"))
stopifnot(file.copy(sources, ".", recursive = TRUE))
# knitr would catch a warning and print it in the page, so ours are made errors inside each chunk.
fail <- function(warning) stop(conditionMessage(warning), call. = FALSE)
knitr::opts_chunk$set(calling.handlers = list(cfmodel_warning = fail))
rmarkdown::render(named(".Rmd"), envir = new.env(), quiet = TRUE)

unlink(file.path(output, named("_files")), recursive = TRUE)
stopifnot(file.copy(named(c(".md", "_files")), output, recursive = TRUE))
message("Wrote ", file.path(output, named(".md")))
