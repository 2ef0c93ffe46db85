# cf_shrink() takes lfcShrink()'s calls as well as its own. This file finds what a call asks for.

refuse_estimator_arguments <- function(names) {
  found <- intersect(names, c("type", "apeAdapt", "apeMethod"))
  if (length(found) > 0) {
    refuse(
      "option", found[1], " chooses among the estimators of lfcShrink(), and cf_shrink() has its ",
      "own. Leave ", found[1], " out, or call DESeq2::lfcShrink()."
    )
  }
  if (any(c("controls", "size_factors") %in% names)) {
    refuse(
      "option", "cf_shrink() uses the normalisation that the object was fitted with. Set it there ",
      "and fit again, or give controls or size_factors to cf_fit_fold_changes()."
    )
  }
}

results_arguments <- c("alpha", "cooksCutoff", "independentFiltering", "pAdjustMethod")

check_format <- function(format, saved, dds) {
  format <- choose_one(format, c("DataFrame", "GRanges", "GRangesList"), "format")
  if (is.null(dds) && (format != "DataFrame" || !is.null(saved))) {
    refuse("option", "format and saveCols read the DESeqDataSet. Call cf_shrink(dds, res = res).")
  }
  columns <- if (!is.null(saved)) names(S4Vectors::mcols(dds))
  if (anyNA(find_places(saved, columns))) {
    refuse("option", "saveCols must be names or positions among: ", toString(columns), ".")
  }
  format
}

find_places <- function(wanted, names) {
  match(wanted, if (is.numeric(wanted)) seq_along(names) else names)
}

is_formula <- function(value) {
  is.language(value) || (is.character(value) && any(grepl("~", value, fixed = TRUE)))
}

# `leading` holds whichever of dds, x and formula were given: the object, then a formula or a coef.
place_arguments <- function(leading, coef, contrast, res) {
  leading <- Filter(Negate(is.null), leading)
  formulas <- Filter(is_formula, leading)
  others <- Filter(Negate(is_formula), leading)
  if (length(others) > 1) {
    if (length(others) > 2 || !is.null(coef) || !is.atomic(others[[2]])) {
      refuse(
        "option", "Give cf_shrink() one data set, and then one coef or a formula. Name the other ",
        "arguments, as in cf_shrink(dds, coef = 2, res = res)."
      )
    }
    coef <- others[[2]]
  }
  formula <- c(formulas, default_covariates())[[1]]
  asked <- list(coef = coef, contrast = contrast, res = res, formula = formula)
  with_object(asked, others[1][[1]])
}

with_object <- function(asked, object) {
  if (inherits(object, c("MArrayLM", "DGEGLM", "DGELRT")) && is.null(asked$res)) {
    return(c(asked, list(fit = object)))
  }
  if (inherits(object, "DESeqDataSet")) {
    if (is.data.frame(asked$res)) {
      asked$res <- DESeq2::DESeqResults(S4Vectors::DataFrame(asked$res, check.names = FALSE))
    }
    return(c(asked, list(dds = object)))
  }
  tables <- Filter(Negate(is.null), list(object, asked$res))
  if (length(c(asked$coef, asked$contrast)) > 0 || length(tables) > 1) {
    refuse("option", "coef, contrast and res go with a DESeqDataSet. Leave them out for results.")
  }
  list(res = tables[1][[1]], formula = asked$formula)
}

raw_results <- function(asked) {
  if (isTRUE(attr(asked$dds, "betaPrior"))) {
    refuse_shrunken()
  }
  named <- !is.null(asked$coef) || !is.null(asked$contrast)
  if (is.null(asked$res) && !is.null(asked$dds)) {
    return(named_results(asked))
  }
  res <- check_results(asked$res)
  if (!is.null(asked$dds) && !same_genes(res, asked$dds)) {
    refuse("data", "res must have the genes of the DESeqDataSet, in the same order.")
  }
  if (named && !same_estimates(res, named_results(asked))) {
    refuse(
      "option", "res holds another comparison than coef or contrast names. Leave res out, or make ",
      "it with results(dds, name = ) or results(dds, contrast = ) for that comparison."
    )
  }
  res
}

check_results <- function(res) {
  needed <- c("baseMean", "log2FoldChange", "lfcSE")
  if (inherits(res, "DataFrame") && !inherits(res, "DESeqResults") || inherits(res, "data.table")) {
    res <- as.data.frame(res, optional = TRUE)
  }
  if (!inherits(res, c("DESeqResults", "data.frame")) || !all(needed %in% names(res))) {
    refuse(
      "data", "cf_shrink() needs a DESeqDataSet, a table with DESeq2's baseMean, log2FoldChange ",
      "and lfcSE, or the fit of limma or edgeR and not its top table. For counts, use ",
      "cf_fit_fold_changes(). For another table, use cfmodel(y ~ s(x) | se^2, table, null = 0)."
    )
  }
  check_unshrunken(res)
}

check_unshrunken <- function(res) {
  for (name in intersect(c("baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue"), names(res))) {
    if (!is.numeric(res[[name]]) && !all(is.na(res[[name]]))) {
      refuse("data", name, " must hold numbers. See the dec= and na.strings= of read.csv().")
    }
  }
  if (is.data.frame(res)) {
    return(res)
  }
  # results() loses its priorInfo, so after betaPrior = TRUE only the description can tell.
  if (any(DESeq2::priorInfo(res)$type != "none") || described_as(res, "MAP|MMSE")) {
    refuse_shrunken()
  }
  res
}

described_as <- function(results, estimator) {
  if (is.data.frame(results)) {
    return(FALSE)
  }
  about <- S4Vectors::mcols(results)$description[names(results) == "log2FoldChange"]
  any(grepl(sprintf("^log2 fold change \\((%s)\\)", estimator), about))
}

refuse_shrunken <- function() {
  refuse(
    "data", "These fold changes are shrunken already. Pass what results() returns after DESeq() ",
    "with betaPrior = FALSE."
  )
}

named_results <- function(asked, ...) {
  names <- DESeq2::resultsNames(asked$dds)
  if (length(names) == 0) {
    refuse("data", "The DESeqDataSet has no estimates yet. Run DESeq() on it first.")
  }
  if (is.null(asked$coef) == is.null(asked$contrast)) {
    refuse("option", "Give either coef or contrast. The coefficients are: ", toString(names), ".")
  }
  comparison <- if (is.null(asked$coef)) {
    list(contrast = asked$contrast)
  } else {
    hint <- " Give a contrast as contrast =, and covariates as a formula."
    list(name = names[coefficient_place(asked$coef, names, hint)])
  }
  do.call(function(...) DESeq2::results(asked$dds, ...), c(comparison, list(...), asked$settings))
}

same_genes <- function(res, dds) {
  identical(read_table(res)$row_names, rownames(dds)) && nrow(res) == nrow(dds)
}

# By the numbers, since one comparison has many names. Only a contrast zeroes two empty groups.
same_estimates <- function(one, other) {
  one <- one$log2FoldChange
  other <- other$log2FoldChange
  both <- which(one != 0 & other != 0)
  length(both) > 0 && all(abs(one - other)[both] < 1e-6)
}
