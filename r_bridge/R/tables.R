# Any table as a list of its columns, its number of rows, and its row names unless they are 1 to n.
read_table <- function(data, argument = "data") {
  if (is.data.frame(data)) {
    named <- .row_names_info(data) > 0
    return(list(columns = as.list(data), size = nrow(data), row_names = if (named) rownames(data)))
  }
  if (inherits(data, "DataFrame")) {
    columns <- lapply(as.list(data), function(column) {
      if (inherits(column, "Rle")) S4Vectors::decode(column) else column
    })
    return(list(columns = columns, size = nrow(data), row_names = rownames(data)))
  }
  foreign_table(data) %||% list_table(data, argument)
}

list_table <- function(data, argument) {
  if (is.null(data) || (is.list(data) && !is.null(names(data)))) {
    return(list(columns = list_parts(data), size = NULL, row_names = NULL))
  }
  cure <- if (is.null(dim(data))) variance_cure else "Convert it with as.data.frame()."
  refuse(
    "data", argument, " must be a data frame, a tibble, a DataFrame or a named list, not ",
    class(data)[1], ". ", cure
  )
}

# as.list() leaves a list its class, under which [ may select rows.
list_parts <- function(object) {
  stats::setNames(lapply(seq_along(names(object)), function(i) .subset2(object, i)), names(object))
}

take_columns <- function(columns, names) {
  twice <- intersect(names, names(columns)[duplicated(names(columns))])
  if (length(twice) > 0) {
    refuse("data", "The data have several columns named ", twice[1], ". Rename all but one.")
  }
  columns[intersect(names, names(columns))]
}

refuse_unknown_column <- function(name, available) {
  distances <- utils::adist(name, available, ignore.case = TRUE)
  hint <- if (any(distances <= max(1, nchar(name) / 3))) {
    paste0("Did you mean ", available[which.min(distances)], "?")
  } else if (length(available) == 1 && grepl(name, available, fixed = TRUE)) {
    paste0("Their only column is ", available, ", so check the sep= option of read.csv().")
  } else {
    paste0("Their columns are: ", toString(available, width = 120), ".")
  }
  refuse("formula", "The data have no column ", name, ". ", hint)
}

# One at a time, which every class of table allows.
with_columns <- function(table, columns) {
  for (name in names(columns)) {
    table[[name]] <- columns[[name]]
  }
  table
}

take_rows <- function(values, rows) {
  if (length(dim(values)) == 2) values[rows, , drop = FALSE] else values[rows]
}

any_in_row <- function(flags) {
  if (length(dim(flags)) == 2) rowSums(flags) > 0 else as.vector(flags)
}

# Whether any of these columns is NA, for each row.
has_missing <- function(columns, size) {
  plain <- Filter(function(column) is.atomic(column) && anyNA(column), columns)
  Reduce(`|`, lapply(plain, function(column) any_in_row(is.na(column))), logical(size))
}

# A data frame needs distinct row names, though a DataFrame does not.
unit_frame <- function(columns, row_names, size = NROW(columns[[1]])) {
  if (anyNA(row_names) || anyDuplicated(row_names)) {
    row_names <- make.unique(replace(row_names, is.na(row_names), "NA"))
  }
  frame <- structure(columns, class = "data.frame", row.names = .set_row_names(size))
  rownames(frame) <- row_names
  frame
}

# The columns of the data that the formula reads.
used_columns <- function(data, table, design) {
  columns <- design_inputs(design)
  columns <- columns[intersect(names(table$columns), names(columns))]
  frame <- unit_frame(columns, design$row_names, design$size)
  if (inherits(data, "tbl_df")) {
    class(frame) <- c("tbl_df", "tbl", "data.frame")
  }
  frame
}
