#' @rdname tidy.cfmodel
#' @export
augment.cfmodel <- function(x, data = NULL, newdata = NULL,
                            conf.level = 0.95, # nolint: object_name_linter.
                            ...) {
  check_no_dots(...)
  if (!is.null(data) && !is.null(newdata)) {
    caution(
      "unused_argument",
      "data is ignored beside newdata. Give data for the fitted rows, or newdata for others."
    )
  }
  genes <- if (is.null(newdata)) fitted_rows(x, data) else fitted_genes(x, newdata)
  added <- posterior_columns(x, if (is.null(genes)) newdata, conf.level)
  names(added) <- paste0(".", c("fitted", "se.fit", "lower", "upper", names(added)[-(1:4)]))
  if (is.null(newdata)) {
    added$.resid <- as.vector(x$residuals)
  }
  if (!is.null(genes)) {
    added <- lapply(added, `[`, genes$places)
  }
  frame <- newdata %||% data %||% fitted_table(x, parent.frame())
  if (!is.data.frame(frame)) {
    table <- read_table(frame)
    flat <- Filter(function(column) length(column) == length(added$.fitted), table$columns)
    return(unit_frame(utils::modifyList(flat, added), table$row_names))
  }
  for (name in names(added)) {
    frame[[name]] <- added[[name]]
  }
  frame
}

# A table must have the fitted rows in order, and then this is NULL. But a fit from counts knows its
# genes by name, so a table of them may be sorted or filtered.
fitted_rows <- function(fit, data) {
  if (is.null(data)) {
    return(NULL)
  }
  table <- read_table(data)
  named <- !is.null(fit$design$row_names %||% table$row_names)
  places <- if (is_from_counts(fit) && named) gene_places(fit, table)
  if (is.null(places)) {
    check_same_rows(fit, table)
    return(NULL)
  }
  genes_at(fit, table, places)
}

# The genes of a fit from counts that newdata names. NULL for another fit, or for new estimates.
# If `unsampled`, a few rows of covariates alone are new genes, which get the prior.
fitted_genes <- function(fit, newdata, unsampled = FALSE) {
  if (!is_from_counts(fit) || is.null(newdata)) {
    return(NULL)
  }
  table <- read_table(newdata, "newdata")
  places <- gene_places(fit, table)
  stated <- table$columns[["log2FoldChange"]]
  if (!is.null(stated) && !same_values(stated, fit$data[["log2FoldChange"]][places])) {
    return(NULL)
  }
  if (all(is.null(places), unsampled, is_covariates_alone(fit, table))) {
    caution(
      "unnamed_genes", "These rows name no gene, so they get the prior at their covariates. For ",
      "the fitted genes, give their names as row names. For the prior, use cf_prior()."
    )
    return(NULL)
  }
  if (is.null(places)) {
    refuse(
      "data", "A fit from counts knows its genes by name, and this table has none of them. Give ",
      "the counts' row names as its own, or in a column. For what covariates alone say of a gene, ",
      "use cf_prior()."
    )
  }
  genes_at(fit, table, places)
}

genes_at <- function(fit, table, places) {
  if (anyNA(places)) {
    caution(
      "unknown_genes", "The counts had no gene for ", describe_rows(is.na(places), table$row_names),
      ", so the results are missing."
    )
  }
  covariates <- setdiff(names(fit$data), c("log2FoldChange", "lfcSE", "baseMean", "expr"))
  for (name in intersect(covariates, names(table$columns))) {
    given <- table$columns[[name]]
    known <- !is.na(places) & !is.na(given)
    if (is.null(dim(given)) && !same_values(given[known], fit$data[[name]][places[known]])) {
      caution(
        "changed_column", "The column ", name, " is not what was fitted, and is ignored. The ",
        "results are those of the fitted genes."
      )
    }
  }
  list(places = places, size = length(places), row_names = table$row_names)
}

# By the row names, or the column of text, that names most of the genes. Genes without names are
# known by their numbers, which a sorted or filtered data frame keeps as its row names.
gene_places <- function(fit, table) {
  genes <- fit[["repeated_names"]] %||% fit$design$row_names
  count <- fit$design$size
  if (is.null(genes) && is.null(table$row_names)) {
    return(if (identical(table$size, as.integer(count))) seq_len(count))
  }
  genes <- genes %||% as.character(seq_len(count))
  text <- Filter(function(column) is.character(column) || is.factor(column), table$columns)
  candidates <- lapply(c(list(table$row_names), text), as.character)
  matches <- vapply(candidates, function(names) sum(genes %in% names), 0)
  names <- candidates[[which.max(matches)]]
  if (identical(make.unique(names), make.unique(genes))) {
    return(seq_along(genes))
  }
  if (max(matches) > 0 && anyDuplicated(genes)) {
    refuse(
      "data", "The counts repeat the gene ", genes[anyDuplicated(genes)], ", so genes cannot be ",
      "matched by name. Give all of them in their order, or make the names unique."
    )
  }
  if (max(matches) > 0) match(names, genes)
}

# The table that the call names may have gained columns since the fit, and it is all that a fit
# which was read from a file has of the other columns.
fitted_table <- function(fit, env) {
  own <- fit$data
  named <- if (is.name(fit$call$data)) get0(as.character(fit$call$data), env)
  unchanged <- tryCatch(
    {
      read <- read_table(named)
      check_same_rows(fit, read)
      all(names(own) %in% names(read$columns))
    },
    cfmodel_error = function(error) FALSE,
    cfmodel_warning = function(warning) FALSE
  )
  if (unchanged && !is.null(named)) named else own
}

check_same_rows <- function(fit, table) {
  design <- fit$design
  fitted <- design_inputs(design)
  columns <- table$columns
  shared <- intersect(names(fitted), names(columns))
  named <- !is.null(table$row_names) && !is.null(design$row_names)
  if (any(table$size != design$size) || (named && !identical(table$row_names, design$row_names))) {
    refuse_order()
  }
  changed <- Filter(function(name) !same_values(columns[[name]], fitted[[name]]), shared)
  in_order <- named || distinct_rows(fitted[setdiff(shared, changed)]) == distinct_rows(fitted)
  Map(check_only_edited, columns[changed], fitted[changed], changed, in_order)
  if (length(changed) > 0) {
    caution(
      "edited_data",
      "The column ", changed[1], " of data is not what was fitted. The results are those of the ",
      "fitted rows, in their order. For results at the new values, pass the table as newdata."
    )
  } else if (!in_order) {
    caution(
      "row_order",
      "data lacks ", toString(setdiff(names(fitted), shared)), ", so the order of its rows cannot ",
      "be checked. The results are in the fitted order. Keep the formula's columns in data."
    )
  }
}

refuse_order <- function(...) {
  refuse(
    "data", "data must have the fitted rows, in order", ...,
    ". Sort or filter the result of augment(), or pass these rows as newdata."
  )
}

check_only_edited <- function(now, before, name, in_order) {
  if (NROW(now) != NROW(before) || (!in_order && looks_reordered(now, before))) {
    refuse_order(", but its column ", name, " is not what was fitted")
  }
}

# Whether sorting both columns removes most of their difference, as it does for moved rows even if
# their values were rounded too.
looks_reordered <- function(now, before) {
  if (!is.numeric(now) || !is.numeric(before)) {
    return(identical(sort(as.character(now)), sort(as.character(before))))
  }
  distance <- function(a, b) sum(abs(a - b)[is.finite(a - b)])
  sorted <- distance(sort(now, na.last = TRUE), sort(before, na.last = TRUE))
  length(now) == length(before) && sorted <= distance(now, before) / 4
}

distinct_rows <- function(columns) {
  if (length(columns) == 0) 1 else sum(!duplicated(as.data.frame(columns)))
}

is_covariates_alone <- function(fit, table) {
  covariates <- names(design_inputs(fit$design, covariate_roles))
  is.null(table$row_names) && length(table$columns) > 0 &&
    all(names(table$columns) %in% covariates) && NROW(table$columns[[1]]) != fit$design$size
}
