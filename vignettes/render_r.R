# Render airway_r.Rmd as OUTDIR/airway_r.md, with its figures in OUTDIR/airway_r_files/.
# Usage: Rscript vignettes/render_r.R OUTDIR, with RETICULATE_PYTHON set.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)[1])
here <- dirname(normalizePath(gsub("~+~", " ", script, fixed = TRUE)))
root <- dirname(here)
output <- commandArgs(trailingOnly = TRUE)
if (length(output) != 1) {
  stop("Usage: Rscript vignettes/render_r.R OUTDIR", call. = FALSE)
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

sources <- c(file.path(here, "airway_r.Rmd"), file.path(root, "data"))
stopifnot(file.copy(sources, ".", recursive = TRUE))
rmarkdown::render("airway_r.Rmd", envir = new.env(), quiet = TRUE)

unlink(file.path(output, "airway_r_files"), recursive = TRUE)
stopifnot(file.copy(c("airway_r.md", "airway_r_files"), output, recursive = TRUE))
message("Wrote ", file.path(output, "airway_r.md"))
