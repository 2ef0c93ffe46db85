# A fit stores only the formula's columns, so that saveRDS() gives nothing else away. The whole
# table waits here, under the address of a ticket that the fit carries, until that is collected.
# A fit that is read back has a new ticket, and so finds nothing.
whole_tables <- new.env(parent = emptyenv())

with_whole_table <- function(used, data, table) {
  if (!is.data.frame(data)) {
    data <- frame_of(table, nrow(used))
  }
  ticket <- new.env(parent = emptyenv())
  assign(format(ticket), data, whole_tables)
  reg.finalizer(ticket, forget_table)
  structure(used, ticket = ticket)
}

forget_table <- function(ticket) {
  rm(list = format(ticket), envir = whole_tables)
}

whole_table <- function(stored) {
  ticket <- attr(stored, "ticket")
  if (is.null(ticket)) {
    return(stored)
  }
  attr(stored, "ticket") <- NULL
  whole_tables[[format(ticket)]] %||% stored
}

#' @export
`$.cfmodel` <- function(x, name) {
  x[[name, exact = FALSE]]
}

#' @export
`[[.cfmodel` <- function(x, ...) {
  value <- NextMethod()
  if (is.data.frame(value)) whole_table(value) else value
}

# The parts of a list or a DataFrame that have a value for each row, as a data frame.
frame_of <- function(table, size) {
  per_row <- function(column) (is.atomic(column) || is.vector(column)) && NROW(column) == size
  unit_frame(Filter(per_row, table$columns), table$row_names, size)
}

# data.table sorts and edits its columns in place, which would change them in the fit too.
own_copy <- function(data) {
  if (inherits(data, "data.table")) data.table::copy(data) else data
}
