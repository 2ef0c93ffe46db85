# scripts/check_released_programs.py shows that each runs on the release that it was written for.
for (program in dir(test_path("programs"), full.names = TRUE)) {
  test_that(paste("a released program passes its own assertions:", basename(program)), {
    for (package in c("DESeq2", "edgeR", "ggplot2", "limma")) {
      skip_if_not_installed(package)
    }
    expect_no_error(suppressMessages(suppressWarnings(
      sys.source(program, new.env(parent = globalenv())),
      classes = "cfmodel_warning"
    )))
  })
}
