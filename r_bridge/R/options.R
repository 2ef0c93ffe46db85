# The options of a fit. One that names a column brings a variable, under one of these stand-ins.

label_stand_ins <- c(unit = "cfvarunit_", across = "cfvaracross_")
range_stand_ins <- c("cfvarlow_", "cfvarhigh_")
null_stand_in <- "cfvarnull_"

option_variables <- function(options, columns) {
  variables <- function(labels, stand_ins, role) {
    lapply(which(vapply(labels, is_text, TRUE, USE.NAMES = FALSE)), function(place) {
      label <- labels[[place]]
      if (!label %in% columns) {
        refuse_unknown_column(label, columns)
      }
      expr <- if (role == "label") call("factor", as.name(label)) else as.name(label)
      list(name = stand_ins[[place]], label = label, expr = expr, role = role)
    })
  }
  ends <- if (length(options[["censored"]]) == 2) range_ends(options[["censored"]])
  c(
    variables(ends, range_stand_ins, "range"),
    variables(label_columns(options), label_stand_ins, "label"),
    variables(list(options[["null"]]), null_stand_in, "null")
  )
}

label_columns <- function(options) {
  given <- Filter(Negate(is.null), options[intersect(names(label_stand_ins), names(options))])
  if (length(given) > 0 && length(unique(Filter(is_text, given))) != 2) {
    refuse(
      "option", "unit and across go together, and name two columns of a long table, as in ",
      'unit = "gene", across = "tissue". Matrices need neither.'
    )
  }
  given
}

# The ends of censored = c(low, high). Each is a count, or the name of a column.
range_ends <- function(censored) {
  ends <- as.list(unname(censored))
  valid <- vapply(ends, function(end) is_number(end) || is_text(end), TRUE)
  if (length(ends) != 2 || !all(valid)) {
    refuse(
      "option", "censored must be the least and the greatest suppressed count, as in c(0, 9). ",
      'Where the range varies by row, name the columns that hold its ends, as in c("low", "high").'
    )
  }
  # c(0, "high") makes text of the 0.
  lapply(ends, function(end) if (is_text(end) && grepl("^[0-9]+$", end)) as.double(end) else end)
}

encode_option <- function(value, name) {
  if (is.null(value)) {
    NULL
  } else if (name == "censored") {
    Map(function(end, name) if (is_text(end)) name else end, range_ends(value), range_stand_ins)
  } else if (name == "null" && is_text(value)) {
    null_stand_in
  } else if (name %in% names(label_stand_ins)) {
    label_stand_ins[[name]]
  } else if (name == "correlation" && length(value) > 1) {
    encode_correlation(value)
  } else {
    encode_plain(value, name)
  }
}

encode_plain <- function(value, name) {
  plain <- is.numeric(value) || is.character(value) || is.logical(value)
  if (!plain || anyNA(value)) {
    refuse("option", name, " must be numbers, text, TRUE or FALSE, without NA.")
  }
  as.vector(value)
}

# As pairs, since reticulate would turn an empty named list into a list and not a dict.
encode_options <- function(options) {
  names <- names(options)
  if (length(options) > 0 && (is.null(names) || !all(nzchar(names)) || anyDuplicated(names))) {
    refuse("option", "Name each option once, as in center = 0.")
  }
  lapply(seq_along(options), function(i) list(names[i], encode_option(options[[i]], names[i])))
}

# As a list of named columns, which Python takes for a table.
encode_correlation <- function(value) {
  value <- as.matrix(value)
  rows <- rownames(value) %||% colnames(value)
  columns <- colnames(value) %||% rows
  named <- !is.null(rows) && !anyDuplicated(rows) && !anyDuplicated(columns)
  if (!is.numeric(value) || anyNA(value) || nrow(value) != ncol(value) || !named) {
    refuse(
      "option", "correlation must be one number, or a square matrix of numbers whose dimnames ",
      "name each condition once."
    )
  }
  lapply(stats::setNames(seq_along(columns), columns), function(j) {
    as.list(stats::setNames(as.double(value[, j]), rows))
  })
}
