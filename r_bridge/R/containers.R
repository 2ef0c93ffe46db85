# Containers of counts, taken apart. The counts and the normalisation are those that the container's
# own package would use.

# `counts`, with whichever of these the object has: `samples`, `annotation`, `design`, `weights`,
# `size_factors` with the name of their `source`, and transcript `lengths`. Python estimates size
# factors where there are none, and multiplies those that are one for each sample by the lengths.
read_experiment <- function(x) {
  if (inherits(x, c("EList", "MArrayLM", "DESeqTransform"))) {
    refuse(
      "data", "An object of class ", class(x)[1], " holds logged values. Pass the counts that it ",
      "came from, or give limma's lmFit() of it to cf_shrink()."
    )
  }
  experiment <- if (inherits(x, "SummarizedExperiment")) {
    summarized_experiment(x)
  } else if (inherits(x, c("DGEList", "DGEGLM"))) {
    edger_experiment(x)
  } else if (is.list(x) && all(c("counts", "countsFromAbundance") %in% names(x))) {
    list(counts = x$counts, lengths = unscaled_lengths(x[["length"]], x$countsFromAbundance))
  } else {
    list(counts = x)
  }
  experiment$counts <- count_matrix(experiment$counts)
  experiment
}

count_matrix <- function(counts) {
  if (inherits(counts, "dsparseMatrix") && inherits(counts, "generalMatrix")) {
    return(counts)
  }
  if (is.data.frame(counts) && !all(numeric <- vapply(counts, is.numeric, TRUE))) {
    refuse(
      "data", "The column ", names(counts)[!numeric][1], " of counts does not hold numbers. Keep ",
      "the genes' ids as row names, as read.csv(row.names = 1) does."
    )
  }
  counts <- if (length(dim(counts)) == 2) tryCatch(as.matrix(counts), error = function(error) NULL)
  if (!is.numeric(counts) || length(counts) == 0) {
    refuse(
      "data", "counts must be a dense or sparse matrix of raw counts with a row for each gene, a ",
      "SummarizedExperiment, a DGEList or what tximport() returns."
    )
  }
  counts
}

# Counts that tximport or tximeta made from the abundances allow for the lengths already.
unscaled_lengths <- function(lengths, counts_from_abundance) {
  if (!is.null(lengths) && is.null(counts_from_abundance)) {
    caution(
      "unused_lengths", "The assay length is not used, as nothing says whether the counts allow ",
      'for it. If they are unscaled, set metadata(counts)$countsFromAbundance <- "no".'
    )
  }
  if (identical(counts_from_abundance, "no")) lengths
}

# DESeq()'s order: normalisation factors, then size factors, then an estimate with the lengths.
summarized_experiment <- function(x) {
  assays <- SummarizedExperiment::assays(x)
  samples <- SummarizedExperiment::colData(x)
  deseq2 <- inherits(x, "DESeqDataSet")
  factors <- assays[["normalizationFactors"]]
  sizes <- factors %||% samples[["sizeFactor"]]
  lengths <- if (is.null(sizes) || !is.null(factors)) assays[["avgTxLength"]]
  if (is.null(sizes %||% lengths)) {
    lengths <- unscaled_lengths(assays[["length"]], S4Vectors::metadata(x)[["countsFromAbundance"]])
  }
  list(
    counts = if (length(assays) > 0) assays[[match("counts", names(assays), nomatch = 1)]],
    samples = list2DF(Filter(is.atomic, read_table(samples)$columns)),
    annotation = read_table(SummarizedExperiment::rowData(x))$columns,
    design = if (deseq2) DESeq2::design(x),
    weights = assays[["weights"]], size_factors = sizes, lengths = lengths,
    source = paste(
      if (deseq2) "DESeq2's" else paste0("the ", class(x)[1], "'s"),
      if (is.null(factors)) "size factors" else "normalisation factors"
    )
  )
}

edger_experiment <- function(x) {
  need_package("edgeR")
  x <- list_parts(x)
  whole <- function(values) {
    matrix(as.matrix(values), nrow(x$counts), ncol(x$counts), byrow = is.null(dim(values)))
  }
  # getOffset() adds offset.prior to the log library sizes, but before edgeR 4.10 mistakes it for
  # the whole offset. So it goes apart, as the log lengths that it is.
  prior <- x[["offset.prior"]]
  offset <- edgeR::getOffset(x[names(x) != "offset.prior"])
  # edgeR stores a value for each sample as a matrix that repeats one row.
  offset <- if (isTRUE(attr(offset, "repeat.row"))) whole(offset)[1, ] else offset
  offset <- if (length(dim(offset)) == 2) whole(offset) else rep_len(offset, ncol(x$counts))
  explicit <- !is.null(x[["offset"]])
  corrected <- any(x$samples$norm.factors != 1)
  list(
    counts = x$counts, samples = x$samples, annotation = as.list(x[["genes"]]),
    design = x[["design"]], weights = if (!is.null(x[["weights"]])) whole(x[["weights"]]),
    size_factors = exp(offset - if (is.matrix(offset)) rowMeans(offset) else mean(offset)),
    lengths = if (!explicit && !is.null(prior)) exp(whole(prior)),
    source = paste(
      "edgeR's",
      if (explicit) "offsets" else if (corrected) "effective library sizes" else "library sizes"
    )
  )
}

need_package <- function(name) {
  if (!requireNamespace(name, quietly = TRUE)) {
    refuse("dependency", "This object needs ", name, '. Run BiocManager::install("', name, '").')
  }
}
