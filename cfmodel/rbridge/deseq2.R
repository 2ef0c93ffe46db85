# The R half of cfmodel.rbridge.deseq2(). The value of this file is its last function.

# `kind` names a class in cfmodel.errors.
refuse <- function(kind, ...) {
  stop(errorCondition(paste0(...), kind = kind, class = "cfmodel_refusal"))
}

listing <- function(names) paste0("'", names, "'", collapse = ", ")

one_line <- function(condition) trimws(gsub("\\s+", " ", conditionMessage(condition)))

load_deseq2 <- function() {
  tryCatch(
    suppressMessages(loadNamespace("DESeq2")),
    error = function(error) {
      refuse(
        "DependencyError", "R cannot load DESeq2 (", one_line(error), "). Install it in R with ",
        "BiocManager::install(\"DESeq2\"), or on Debian or Ubuntu with: apt install r-bioc-deseq2"
      )
    }
  )
}

as_experiment <- function(counts, columns) {
  if (!is.null(columns)) {
    samples <- S4Vectors::DataFrame(columns, check.names = FALSE)
    assays <- list(counts = matrix(counts, ncol = nrow(samples)))
    return(SummarizedExperiment::SummarizedExperiment(assays, colData = samples))
  }
  if (!methods::is(counts, "SummarizedExperiment")) {
    refuse(
      "DataError", "The counts are an R ", class(counts)[1], ". ",
      "Give a SummarizedExperiment, a DESeqDataSet or a pandas DataFrame."
    )
  }
  if (is.null(SummarizedExperiment::assayNames(counts))) {
    SummarizedExperiment::assayNames(counts)[1] <- "counts"
  }
  # DESeq2 takes the first assay, whatever its name.
  position <- match("counts", SummarizedExperiment::assayNames(counts), nomatch = 1)
  if (position > 1) {
    assays <- SummarizedExperiment::assays(counts)
    SummarizedExperiment::assays(counts) <- c(assays[position], assays[-position])
  }
  counts
}

as_design <- function(design, columns) {
  call <- if (is.character(design)) tryCatch(str2lang(design), error = identity) else design
  if (!is.call(call) || !identical(call[[1]], quote(`~`)) || length(call) != 2) {
    refuse("FormulaError", "The design must be a one-sided R formula, such as '~ cell + dex'.")
  }
  unknown <- setdiff(all.vars(call), columns)
  if (length(unknown) > 0) {
    refuse(
      "FormulaError", "The design names ", listing(unknown), ", which the samples lack. ",
      "Their columns are ", listing(columns), "."
    )
  }
  stats::as.formula(call, env = globalenv())
}

with_design <- function(experiment, design) {
  design <- as_design(design, names(SummarizedExperiment::colData(experiment)))
  for (name in all.vars(design)) {
    column <- experiment[[name]]
    if (name != make.names(name)) {
      refuse(
        "FormulaError", "DESeq2 cannot use the column name '", name, "'. ",
        "Rename it, for example to '", make.names(name), "'."
      )
    }
    if (anyNA(column) || any(is.infinite(column))) {
      refuse(
        "DataError", "The column '", name, "' of the samples has missing or infinite values. ",
        "Fill them in, or drop those samples."
      )
    }
    if (is.character(column) || is.factor(column)) {
      experiment[[name]] <- factor(column, ordered = FALSE)
    }
  }
  if (!methods::is(experiment, "DESeqDataSet")) {
    return(DESeq2::DESeqDataSet(experiment, design))
  }
  DESeq2::design(experiment) <- design
  experiment
}

check_levels <- function(dds, names) {
  column <- dds[[names[1]]]
  design <- DESeq2::design(dds)
  if (!is.language(design) || !names[1] %in% all.vars(design)) {
    refuse(
      "OptionError", "The contrast's factor '", names[1], "' is not in the design. ",
      "Give (factor, numerator, denominator), or nest coefficients' names: [[a, b], [c]]."
    )
  }
  if (!is.factor(column)) {
    refuse(
      "OptionError", "The column '", names[1], "' is not a factor, so it has no levels. ",
      "Make it categorical, or give its coefficient's name as the contrast."
    )
  }
  if (!all(names[2:3] %in% levels(column)) || names[2] == names[3]) {
    refuse(
      "OptionError", "The contrast needs two different levels of '", names[1], "', not ",
      listing(names[2:3]), ". The levels are ", listing(levels(column)), "."
    )
  }
}

contrast_results <- function(dds, contrast) {
  if (contrast$kind == "levels") {
    return(DESeq2::results(dds, contrast = contrast$names))
  }
  coefficients <- DESeq2::resultsNames(dds)
  choices <- paste0("The coefficients are ", listing(coefficients), ".")
  weights <- contrast$weights
  if (contrast$kind == "named") {
    unknown <- setdiff(contrast$names, coefficients)
    if (length(unknown) > 0) {
      refuse("OptionError", "The fit has no coefficient ", listing(unknown), ". ", choices)
    }
    if (identical(weights, 1)) {
      return(DESeq2::results(dds, name = contrast$names))
    }
    weights <- replace(numeric(length(coefficients)), match(contrast$names, coefficients), weights)
  }
  if (length(weights) != length(coefficients)) {
    refuse(
      "OptionError", "The contrast has ", length(weights), " weights for ", length(coefficients),
      " coefficients. ", choices
    )
  }
  DESeq2::results(dds, contrast = weights)
}

analyse <- function(counts, columns, design, contrast) {
  load_deseq2()
  experiment <- as_experiment(counts, columns)
  if (is.null(design) && !methods::is(experiment, "DESeqDataSet")) {
    refuse("FormulaError", "A design is needed, such as design='~ cell + dex'.")
  }
  dds <- if (is.null(design)) experiment else with_design(experiment, design)
  if (contrast$kind == "levels") check_levels(dds, contrast$names)

  if (!is.null(design) || length(DESeq2::resultsNames(dds)) == 0) {
    dds <- DESeq2::DESeq(dds, quiet = TRUE)
  } else if (isTRUE(attr(dds, "betaPrior"))) {
    refuse(
      "DataError", "This DESeqDataSet was fitted with betaPrior=TRUE, so its fold changes are ",
      "shrunken already. Pass design= to fit it again without the prior."
    )
  }
  status <- S4Vectors::mcols(dds)
  unconverged <- sum(!as.logical(c(status$betaConv, status$fullBetaConv)), na.rm = TRUE)
  if (unconverged > 0) warning("The fit did not converge for ", unconverged, " genes.")

  list(
    table = lapply(as.data.frame(contrast_results(dds, contrast)), as.double),
    genes = as.character(rownames(experiment)),
    size_factors = as.double(DESeq2::sizeFactors(dds))
  )
}

# Conditions go back as values, because rpy2 would print them and lose their kind.
function(...) {
  notes <- character()
  keep <- function(restart) {
    function(condition) {
      notes <<- union(notes, one_line(condition))
      invokeRestart(restart)
    }
  }
  tryCatch(
    {
      analysis <- withCallingHandlers(
        analyse(...),
        warning = keep("muffleWarning"), message = keep("muffleMessage")
      )
      # These two are about R's naming and storage, and have no bearing on the results.
      harmless <- grepl("contain characters other than|converting counts to integer", notes)
      c(analysis, list(notes = notes[!harmless]))
    },
    cfmodel_refusal = function(error) list(error = c(error$kind, conditionMessage(error))),
    error = function(error) list(error = c("DataError", paste("DESeq2 stopped:", one_line(error))))
  )
}
