# Time one R package on the airway tables that speed_peers.py wrote to the working directory.
# Usage: Rscript speed_peers.R PACKAGE REPEATS. Prints the versions, then the seconds of each run.

read_table <- function(name) read.csv(paste0(name, ".csv"), row.names = 1, stringsAsFactors = TRUE)

# Each does the untimed preparation, and returns the call to time.
prepare <- list(
  DESeq2 = function() {
    samples <- read_table("samples")
    samples$dex <- relevel(samples$dex, "untrt")
    dds <- DESeq2::DESeqDataSetFromMatrix(read_table("counts"), samples, ~ cell + dex)
    dds <- DESeq2::DESeq(dds, quiet = TRUE)
    coef <- "dex_trt_vs_untrt"
    res <- DESeq2::results(dds, name = coef)
    function() DESeq2::lfcShrink(dds, coef = coef, res = res, type = "normal", quiet = TRUE)
  },
  mgcv = function() {
    genes <- read_table("genes")
    formulas <- list(y ~ s(expr) + gene_length, ~ s(expr) + gene_length)
    function() mgcv::gam(formulas, family = mgcv::gaulss(), data = genes)
  }
)

arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
if (suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) {
  call <- prepare[[package]]()
  seconds <- replicate(as.integer(arguments[2]), system.time(call())[["elapsed"]])
  writeLines(sprintf("%s %s (R %s)", package, packageVersion(package), getRversion()))
  writeLines(paste(seconds, collapse = " "))
} else {
  writeLines("missing")
}
