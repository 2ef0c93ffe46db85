# Counts, their samples, the design and the contrast, as the count model takes them.

# The counts, with whatever else the object knows of them.
read_experiment <- function(x) {
  if (inherits(x, "SummarizedExperiment")) {
    experiment <- summarized_experiment(x)
  } else if (inherits(x, c("DGEList", "DGEGLM"))) {
    experiment <- edger_experiment(x)
  } else {
    experiment <- list(counts = x)
  }
  counts <- experiment$counts
  if (is.data.frame(counts) && !all(numeric <- vapply(counts, is.numeric, TRUE))) {
    refuse(
      "data", "The column ", names(counts)[!numeric][1], " of counts does not hold numbers. Keep ",
      "the genes' ids as row names, as read.csv(row.names = 1) does."
    )
  }
  experiment$counts <- if (length(dim(counts)) == 2 && !inherits(counts, "EList")) as.matrix(counts)
  if (!is.numeric(experiment$counts) || length(experiment$counts) == 0) {
    refuse(
      "data", "counts must be a matrix of raw counts with a row for each gene, a ",
      "SummarizedExperiment or a DGEList."
    )
  }
  if (!is.null(experiment$weights)) {
    experiment$weights <- scaled_weights(experiment$weights)
  }
  experiment
}

summarized_experiment <- function(x) {
  assays <- SummarizedExperiment::assays(x)
  samples <- SummarizedExperiment::colData(x)
  fitted <- inherits(x, "DESeqDataSet")
  if (fitted && is.null(assays[["normalizationFactors"]]) && "avgTxLength" %in% names(assays)) {
    assays <- SummarizedExperiment::assays(suppressMessages(DESeq2::estimateSizeFactors(x)))
  }
  list(
    counts = assays[[match("counts", names(assays), nomatch = 1)]],
    samples = list2DF(Filter(is.atomic, read_table(samples)$columns)),
    annotation = read_table(SummarizedExperiment::rowData(x))$columns,
    design = if (fitted) DESeq2::design(x),
    size_factors = assays[["normalizationFactors"]] %||% samples[["sizeFactor"]],
    weights = assays[["weights"]]
  )
}

edger_experiment <- function(x) {
  x <- list_parts(x)
  whole <- function(values) {
    matrix(as.matrix(values), nrow(x$counts), ncol(x$counts), byrow = is.null(dim(values)))
  }
  sizes <- if (!is.null(x[["offset"]])) {
    exp(whole(x[["offset"]]))
  } else if (any(x$samples$norm.factors != 1)) {
    whole(x$samples$lib.size * x$samples$norm.factors)
  }
  list(
    counts = x$counts, samples = x$samples, annotation = as.list(x[["genes"]]),
    design = x[["design"]], size_factors = if (!is.null(sizes)) sizes / exp(rowMeans(log(sizes))),
    weights = if (!is.null(x[["weights"]])) whole(x[["weights"]])
  )
}

# As in DESeq2, each gene's largest weight is 1.
scaled_weights <- function(weights) {
  weights <- as.matrix(weights)
  if (!all(is.finite(weights) & weights >= 0)) {
    refuse("data", "The weights must be finite, and 0 or more. Correct them, or remove them.")
  }
  largest <- weights[cbind(seq_len(nrow(weights)), max.col(weights, "first"))]
  weights / replace(largest, largest == 0, 1)
}

matched_samples <- function(samples, counts) {
  table <- read_table(samples, "samples")
  samples <- list2DF(Filter(is.atomic, table$columns))
  own <- table$row_names
  names <- colnames(counts)
  if (is.null(own) && !is.null(names)) {
    # A column of the samples' names serves as well as row names do.
    own <- Find(function(column) setequal(column, names) && !anyDuplicated(column), samples)
  }
  check_upright(counts, nrow(samples), own)
  if (is.null(own) || is.null(names)) {
    if (nrow(samples) != ncol(counts)) {
      refuse(
        "data", "counts has ", ncol(counts), " columns, and samples has ", nrow(samples),
        " rows. Give one row for each column."
      )
    }
    return(samples)
  }
  if (!setequal(own, names) || anyDuplicated(names)) {
    odd <- c(setdiff(names, own), setdiff(own, names), names[duplicated(names)])
    refuse(
      "data", "The column names of counts and the row names of samples must be the same, each ",
      "once. Rename or drop these: ", toString(odd, width = 100), "."
    )
  }
  samples[match(names, own), , drop = FALSE]
}

check_upright <- function(counts, count, names) {
  by_name <- !is.null(names) && setequal(names, rownames(counts))
  if (count == nrow(counts) && (count != ncol(counts) || by_name)) {
    refuse("data", "The counts have a row for each sample, and need columns. Pass t(counts).")
  }
}

in_order <- function(own, wanted) {
  if (is.null(own) || is.null(wanted) || identical(own, wanted)) TRUE else match(wanted, own)
}

matched_size_factors <- function(given, counts) {
  if (length(dim(given)) == 2) {
    given <- as.matrix(given)
    rows <- in_order(rownames(given), rownames(counts))
    given <- given[rows, in_order(colnames(given), colnames(counts)), drop = FALSE]
    fits <- identical(dim(given), dim(counts))
  } else {
    given <- given[in_order(names(given), colnames(counts))]
    fits <- length(given) == ncol(counts)
  }
  if (!is.numeric(given) || !fits || (is.null(dim(given)) && anyNA(given))) {
    refuse(
      "data", "size_factors needs a number for each of the ", ncol(counts), " samples, or a ",
      "matrix of the counts' shape. Any names must be those of the counts."
    )
  }
  given
}

# The model matrix; DESeq2's names for its columns; and each factor's column for each level.
read_design <- function(design, samples, counts) {
  if (is.matrix(design) && is.numeric(design)) {
    design <- rows_by_sample(design, colnames(counts))
    if (nrow(design) != ncol(counts) || !all(is.finite(design))) {
      refuse("data", "The design matrix needs a row of finite numbers for each sample.")
    }
    colnames(design) <- colnames(design) %||% paste0("X", seq_len(ncol(design)))
    return(list(matrix = design, names = make.names(coefficient_names(design))))
  }
  frame <- design_frame(design_formula(design), samples)
  factors <- names(Filter(is.factor, frame))
  coding <- if (length(factors) > 0) lapply(frame[factors], function(each) "contr.treatment")
  matrix <- stats::model.matrix(attr(frame, "terms"), frame, coding)
  names <- coefficient_names(matrix)
  terms <- gsub("`", "", attr(attr(frame, "terms"), "term.labels"))
  levels <- list()
  for (name in intersect(factors, terms)) {
    columns <- which(attr(matrix, "assign") == match(name, terms))
    own <- levels(frame[[name]])
    levels[[name]] <- stats::setNames(c(if (length(columns) < length(own)) 0, columns), own)
    if (names[1] == "Intercept") {
      names[columns] <- paste(name, own[-1], "vs", own[1], sep = "_")
    }
  }
  list(matrix = matrix, names = make.names(names), levels = levels, variables = names(frame))
}

# A model matrix whose rows bear the samples' names is matched by them, unless they are only the
# row numbers that model.matrix() gives.
rows_by_sample <- function(design, names) {
  own <- rownames(design)
  named <- !identical(own, as.character(seq_along(own))) && !anyDuplicated(names)
  if (named && length(own) == length(names) && setequal(own, names)) {
    design <- design[match(names, own), , drop = FALSE]
  }
  design
}

coefficient_names <- function(matrix) {
  replace(colnames(matrix), colnames(matrix) == "(Intercept)", "Intercept")
}

design_formula <- function(design) {
  if (is_text(design)) {
    design <- tryCatch(stats::as.formula(design, globalenv()), error = function(error) NULL)
  }
  if (!inherits(design, "formula") || length(design) != 2) {
    refuse("formula", "design must be a one-sided formula such as ~ cell + dex, or a model matrix.")
  }
  if (any(c("offset", "|") %in% setdiff(all.names(design), all.vars(design)))) {
    refuse(
      "formula", "The design takes no offset or random effect. Give offsets as size_factors, and ",
      "pairs or batches as factors, as in ~ cell + dex."
    )
  }
  design
}

design_frame <- function(design, samples) {
  if (is.null(samples)) {
    refuse("data", "Give samples, a data frame that describes each column of counts.")
  }
  if (length(unknown <- setdiff(all.vars(design), c(names(samples), "."))) > 0) {
    refuse(
      "formula", "The design names ", toString(unknown), ", which the samples lack. Their columns ",
      "are: ", toString(names(samples), width = 120), "."
    )
  }
  frame <- stats::model.frame(design, samples, na.action = stats::na.pass)
  for (name in names(frame)) {
    column <- frame[[name]]
    if (anyNA(column) || any(is.infinite(column))) {
      refuse("data", name, " has missing or infinite values. Fill them in, or drop those samples.")
    }
    if (inherits(column, c("character", "factor", "logical"))) {
      frame[[name]] <- factor(column, ordered = FALSE)
      if (nlevels(frame[[name]]) < 2) {
        refuse("data", "Every sample has the same ", name, ". Remove it from the design.")
      }
    }
  }
  frame
}

# A weight for each coefficient.
read_contrast <- function(contrast, model) {
  choices <- paste0(" The coefficients are: ", toString(model$names), ".")
  if (is.character(contrast) && length(contrast) == 3) {
    return(level_contrast(contrast, model))
  }
  contrast <- signed_names(contrast)
  if (!is.numeric(contrast) || !all(is.finite(contrast)) || !any(contrast != 0)) {
    refuse(
      "option", "Give contrast as c(factor, numerator, denominator), a coefficient's name, ",
      "list(names to add, names to subtract), or a weight for each coefficient.", choices
    )
  }
  placed_weights(contrast, model, choices)
}

placed_weights <- function(contrast, model, choices) {
  given <- names(drop(contrast))
  if (is.null(given)) {
    if (length(contrast) != length(model$names)) {
      refuse("option", "The contrast needs one weight for each coefficient.", choices)
    }
    return(as.vector(contrast))
  }
  places <- match(given, model$names, nomatch = 0)
  places[places == 0] <- match(given, colnames(model$matrix))[places == 0]
  if (anyNA(places) || anyDuplicated(places)) {
    odd <- given[is.na(places) | duplicated(places)]
    refuse("option", "The contrast's ", odd[1], " is unknown, or repeated.", choices)
  }
  replace(numeric(length(model$names)), places, contrast)
}

# One name, or a list of those to add and to subtract, as named weights.
signed_names <- function(contrast) {
  sides <- if (is_text(contrast)) list(contrast) else contrast
  if (!is.list(sides) || length(sides) > 2 || !is.character(unlist(sides))) {
    return(contrast)
  }
  stats::setNames(rep(c(1, -1)[seq_along(sides)], lengths(sides)), unlist(sides))
}

level_contrast <- function(contrast, model) {
  name <- contrast[1]
  inside <- sub("^[[:alnum:]._]+\\(([^,()]*).*", "\\1", names(model$levels))
  levels <- model$levels[[name]] %||% model$levels[inside == name][1][[1]]
  if (is.null(levels)) {
    refuse(
      "option", "The contrast's ", name, " is not a factor with a term in the design. Make it ",
      "one, or name a coefficient among: ", toString(model$names), "."
    )
  }
  if (!all(contrast[2:3] %in% names(levels)) || contrast[2] == contrast[3]) {
    refuse(
      "option", "The contrast needs two different levels of ", name, ", not ",
      toString(contrast[2:3]), ". The levels are: ", toString(names(levels)), "."
    )
  }
  columns <- seq_along(model$names)
  (columns == levels[[contrast[2]]]) - (columns == levels[[contrast[3]]])
}

warn_of_numbered_groups <- function(model, weights) {
  for (name in intersect(model$variables, colnames(model$matrix)[weights == 0])) {
    counts <- table(model$matrix[, name])
    if (length(counts) > 2 && min(counts) > 1 && all(names(counts) == seq_along(counts))) {
      caution(
        "numbered_groups",
        name, " holds the numbers 1, 2, 3 and so on, and is fitted as one straight line. If they ",
        "are labels, write factor(", name, ") in the design. If not, write I(", name, " - 1)."
      )
    }
  }
}
