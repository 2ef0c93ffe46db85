#' @rdname tidy.cfmodel
#' @export
augment.cfmodel <- function(x, data = NULL, newdata = NULL,
                            conf.level = 0.95, # nolint: object_name_linter.
                            ...) {
  check_no_dots(...)
  if (!is.null(data) && !is.null(newdata)) {
    refuse("option", "Give data for the fitted rows or newdata for others, and not both.")
  }
  if (!is.null(data)) {
    check_same_rows(x, read_table(data))
  }
  added <- posterior_columns(x, newdata, conf.level)
  names(added) <- paste0(".", c("fitted", "se.fit", "lower", "upper", names(added)[-(1:4)]))
  if (is.null(newdata)) {
    added$.resid <- unname(x$residuals)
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

# A fit holds only the formula's columns. The others come from the table that the call names, if
# that is still at hand with the same rows.
fitted_table <- function(fit, env) {
  table <- if (is.name(fit$call$data)) get0(as.character(fit$call$data), env)
  unchanged <- tryCatch(
    {
      read <- read_table(table)
      check_same_rows(fit, read)
      all(names(fit$data) %in% names(read$columns))
    },
    cfmodel_error = function(error) FALSE,
    cfmodel_warning = function(warning) FALSE
  )
  if (unchanged && !is.null(table)) table else fit$data
}

check_same_rows <- function(fit, table) {
  design <- fit$design
  fitted <- design_inputs(design)
  shared <- intersect(names(fitted), names(table$columns))
  named <- !is.null(table$row_names) && !is.null(design$row_names)
  moved <- any(table$size != design$size) ||
    (named && !identical(table$row_names, design$row_names))
  changed <- Filter(function(name) !same_values(table$columns[[name]], fitted[[name]]), shared)
  if (moved || length(changed) > 0) {
    refuse(
      "data", "data must have the fitted rows, in order",
      if (!moved) paste(", but its column", changed[1], "is not what was fitted"),
      ". Sort or filter the result of augment(), or pass these rows as newdata."
    )
  }
  if (!named && distinct_rows(fitted[shared]) < distinct_rows(fitted)) {
    caution(
      "data lacks ", toString(setdiff(names(fitted), shared)), ", so the order of its rows cannot ",
      "be checked. The results are in the fitted order. Keep the formula's columns in data."
    )
  }
}

distinct_rows <- function(columns) {
  if (length(columns) == 0) 1 else sum(!duplicated(as.data.frame(columns)))
}
