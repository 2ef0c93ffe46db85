#' The estimates before shrinkage
#'
#' For tools that want raw estimates, such as those for enrichment, and for a later fit that would
#' otherwise shrink the same estimates twice.
#'
#' @param x A fit from [cfmodel()] or [cf_fit_fold_changes()].
#' @return A data frame with the data's rows, and `NA` where a row was dropped. It has `estimate`
#'   and `se`, on the scale of the results. A count of zero has an `se` of zero. A fit from read
#'   counts has DESeq2's `baseMean`, `log2FoldChange` and `lfcSE` instead. These come from adding
#'   one read to each gene, so they are finite where a group has none.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' players <- data.frame(tries = rpois(40, 60))
#' players$hits <- rbinom(40, players$tries, rbeta(40, 8, 20))
#' head(cf_raw_estimates(cfmodel(hits ~ 1 | tries, players, family = binomial)))
#' @export
cf_raw_estimates <- function(x) {
  unit_frame(ask_fit("raw_estimates", x), x$design$row_names)
}
