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
  genes <- augmented_genes(x, newdata %||% data, if (is.null(newdata)) "data" else "newdata")
  if (is.null(genes %||% newdata) && !is.null(data)) {
    check_same_rows(x, read_table(data))
  }
  added <- unit_columns(units_of(x, if (is.null(genes)) newdata), conf.level)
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
  with_columns(frame, added)
}

# A fit from counts knows its genes by name, so a table of them may be sorted or filtered.
augmented_genes <- function(fit, data, argument) {
  named <- !is.null(fit$design$row_names %||% read_table(data, argument)$row_names)
  if (named || argument == "newdata") {
    tryCatch(fitted_genes(fit, data, argument), cfmodel_dependency_error = function(error) {
      looked_up_genes(fit, read_table(data), argument)
    })
  }
}

# Without Python, the table is not checked, and its names are only looked up.
looked_up_genes <- function(fit, table, argument) {
  genes <- fit$design$row_names
  text <- if (!is.null(genes)) Filter(function(x) is.character(x) || is.factor(x), table$columns)
  numbers <- if (is.null(genes) && identical(table$size, fit$design$size)) seq_len(table$size)
  genes <- genes %||% as.character(seq_len(fit$design$size))
  names <- lapply(c(list(table$row_names %||% numbers), text), as.character)
  names <- names[[which.max(vapply(names, function(each) sum(genes %in% each), 0))]]
  if (!is.null(fit[["repeated_names"]])) {
    names <- if (identical(make.unique(names), genes)) genes
  }
  places <- match(names, genes)
  stated <- if (argument == "newdata") table$columns[["log2FoldChange"]]
  is_new <- !is.null(stated) && !same_values(stated, fit$data[["log2FoldChange"]][places])
  if (any(!is.na(places)) && !is_new) list(places = places)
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
