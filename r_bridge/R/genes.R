# What cf_fit_fold_changes() and cf_shrink() share: the requests about genes, and their fit.
#
# A list of `genes` has their `names`, and `own`, the columns log2FoldChange, lfcSE and expr, with
# df.total if the variances are moderated. It may have `likelihoods` from the counts, with the name
# of their `normalisation`, and covariates in `results` and `annotation`. For cf_shrink() it also
# has the `threshold`, and flags for the genes whose s-values are `withheld`.

ask_about_genes <- function(action, names, ...) {
  c(ask_python(action, list(genes = encode_text(names), ...)), list(names = names))
}

encode_names <- function(design) {
  encode_text(colnames(design) %||% paste0("X", seq_len(ncol(design))))
}

# Named columns of numbers or labels. A matrix stands for whether it has gaps.
encode_frame <- function(columns, row_names, size) {
  flat <- Filter(function(column) is.atomic(column) && NROW(column) == size, columns)
  list(rows = encode_text(row_names), size = size, columns = lapply(flat, function(column) {
    encode_column(if (NCOL(column) > 1) ifelse(any_in_row(is.na(column)), NA, 0) else column)
  }))
}

encode_experiment <- function(experiment) {
  parts <- c("counts", "design", "contrast", "size_factors", "lengths", "weights")
  c(lapply(stats::setNames(nm = parts), function(name) encode_array(experiment[[name]])), list(
    samples = encode_text(colnames(experiment$counts)), names = encode_names(experiment$design),
    normalisation = experiment[["source"]]
  ))
}

# `each` has the genes of one coefficient, or of several that are then conditions. `options` are
# arguments of cfmodel().
fit_genes <- function(each, formula, data, options, call) {
  genes <- each[[1]]
  written <- all.vars(formula)
  filled <- fill_gaps(gene_table(genes, data, written), formula, genes, options)
  table <- filled$table
  formula <- filled$formula
  if (length(each) > 1) {
    size <- nrow(table)
    table <- as.list(table)
    for (name in c("log2FoldChange", "lfcSE")) {
      values <- vapply(each, function(one) as.double(one$own[[name]]), double(size))
      table[[name]] <- structure(values, dimnames = list(genes$names, names(each)))
    }
  }
  if (!is.null(genes$own$df.total)) {
    formula[[3]] <- call("|", formula[[3]], quote(df.total))
    options$moderated <- TRUE
  }
  counts <- if (!is.null(genes$likelihoods)) {
    likelihoods <- encode_array(matrix(genes$likelihoods, nrow(filled$table)))
    list(likelihoods = likelihoods, normalisation = genes$normalisation)
  }
  arguments <- list(formula, table, "gaussian", call = quote(cfmodel()), from_counts = counts)
  fit <- do.call(fit_model, c(arguments, options), quote = TRUE)
  fit$call <- call
  fit$design$markers <- setdiff(all.vars(formula[[3]][[2]]), written)
  fit$from_counts <- if (!is.null(counts)) TRUE
  fit$repeated_names <- if (anyDuplicated(genes$names)) genes$names # row names are made unique
  for (one in if (is_number(options[["null"]])) each) {
    estimates <- lapply(list(estimate = one$own$log2FoldChange, se = one$own$lfcSE), encode_numbers)
    ask_python("gene_shift", c(estimates, options["null"]))
  }
  fit
}

encode_read <- function(genes) {
  encode_numbers(!is.na(genes$own$log2FoldChange + genes$own$lfcSE))
}

# The first of the sources to have a column gives it.
gene_table <- function(genes, data, wanted) {
  given <- NULL
  if (!is.null(data)) {
    data <- read_table(data)
    sizes <- unique(vapply(data$columns, NROW, 1L))
    rows <- ask_python("gene_rows", list(
      genes = encode_text(genes$names), rows = encode_text(data$row_names),
      read = encode_read(genes), size = if (length(sizes) == 1) sizes else data$size %||% 0L
    ))
    given <- lapply(data$columns, take_rows, rows)
  }
  columns <- c(genes$own, read_table(genes$results)$columns, given, genes$annotation)
  columns <- columns[!duplicated(names(columns))]
  unit_frame(columns[vapply(columns, is.atomic, TRUE) | names(columns) %in% wanted], genes$names)
}

# Python chooses whose values fill the gaps in a covariate, and whether a term marks them.
fill_gaps <- function(table, formula, genes, options) {
  used <- Filter(is.atomic, table[intersect(outside_pools(formula[[3]][[2]]), names(table))])
  frame <- encode_frame(Filter(anyNA, used), genes$names, nrow(table))
  gaps <- if (length(frame$columns) > 0 && !identical(options[["missing"]], "raise")) {
    ask_python("gene_gaps", list(table = frame, read = encode_read(genes)))$gaps
  }
  for (name in names(gaps)) {
    gap <- gaps[[name]]
    lacking <- gap$lacking == 1
    table[[name]] <- take_rows(table[[name]], replace(seq_along(lacking), lacking, gap$typical))
    if (!is.null(gap$marker)) {
      table[[gap$marker]] <- lacking
      formula[[3]][[2]] <- call("+", formula[[3]][[2]], as.name(gap$marker))
    }
    message(gap$message)
  }
  list(table = table, formula = formula)
}

# The genes of a fit from counts that `argument` names, by Python's rules. NULL for another fit, or
# for rows that are not its genes: new estimates or, if they may be `unsampled`, covariates alone.
fitted_genes <- function(fit, data, argument = "newdata", unsampled = FALSE) {
  if (!is_from_counts(fit) || is.null(data)) {
    return(NULL)
  }
  table <- read_table(data, argument)
  design <- fit$design
  genes <- fit[["repeated_names"]] %||% design$row_names
  rows <- if (identical(table$row_names, design$row_names)) genes else table$row_names
  size <- table$size %||% NROW(table$columns[[1]])
  places <- ask_python("gene_places", list(
    fitted = encode_frame(design_inputs(design), genes, design$size),
    table = encode_frame(table$columns, rows, size), argument = argument, unsampled = unsampled
  ))
  if (!is.null(places)) list(places = places, size = size, row_names = table$row_names)
}

# It is made apart from any frame, or a saved result would carry the data set.
default_covariates <- function() {
  stats::as.formula("~ s(expr)", env = baseenv())
}

shrinkage_formula <- function(covariates) {
  parts <- formula_parts(covariates[[length(covariates)]])
  if (identical(as.character(c(covariates[[2]], parts[-1])), c("log2FoldChange", "lfcSE^2"))) {
    covariates[[3]] <- parts[[1]] # as update() writes it
    covariates[[2]] <- NULL
  }
  if (length(covariates) != 2 || called_name(covariates[[2]]) == "|") {
    refuse("formula", "Give the covariates alone, as in ~ s(expr) + gene_length.")
  }
  leaks <- intersect(all.vars(covariates), c("log2FoldChange", "logFC", "stat", "pvalue", "padj"))
  if (length(leaks) > 0) {
    refuse(
      "formula", leaks[1], " comes from the fold change, so the prior would be fitted to the ",
      "noise. Remove it."
    )
  }
  whole <- substitute(log2FoldChange ~ terms | lfcSE^2, list(terms = covariates[[2]]))
  stats::as.formula(whole, env = environment(covariates))
}

# do.call() writes the function and the arguments' values into a call, the data set among them.
portable_gene_call <- function(call, name) {
  arguments <- as.list(without_source(call))[-1]
  held <- vapply(arguments, function(value) {
    !is.language(value) && (is.object(value) || is.list(value) || is.matrix(value))
  }, TRUE)
  arguments[held] <- lapply(names(arguments)[held], as.name)
  as.call(c(as.name(name), arguments))
}
