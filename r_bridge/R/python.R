# Send a request, signal the reply's warnings and error, and return its value.
ask_python <- function(action, request) {
  force(request)
  deliver(python_side()$answer(action, request))
}

deliver <- function(reply) {
  for (each in reply$warnings) {
    caution(each$code %||% "python", each$message) # the replies that older fits keep have no code
  }
  if (!is.null(reply$error)) {
    kinds <- c(
      FormulaError = "formula", DataError = "data", OptionError = "option",
      SavedFitError = "saved_fit", DependencyError = "dependency"
    )
    if (reply$error$kind %in% names(kinds)) {
      refuse(kinds[[reply$error$kind]], reply$error$message)
    }
    refuse("python", reply$error$kind, ": ", reply$error$message)
  }
  decode(reply$value)
}

ask_fit <- function(action, fit, ...) {
  ask_units(action, units_of(check_fit(fit)), ...)
}

decode <- function(value) {
  if (!is.list(value)) {
    return(value)
  }
  if (identical(names(value), "doubles")) {
    numbers <- readBin(value$doubles, "double", length(value$doubles) / 8, endian = "little")
    return(if (anyNA(numbers)) replace(numbers, is.nan(numbers), NA_real_) else numbers)
  }
  if (identical(names(value), "text")) {
    return(as.character(unlist(value$text)))
  }
  if (length(value) == 0) character() else lapply(value, decode)
}

# Integers and logicals go as doubles too, because reticulate loses their NA.
encode_numbers <- function(values) {
  writeBin(as.double(values), raw(), endian = "little")
}

encode_text <- function(text) {
  if (is.null(text)) {
    return(NULL)
  }
  text <- enc2utf8(as.vector(text))
  invalid <- !validUTF8(text) | Encoding(text) == "bytes"
  text[invalid] <- iconv(text[invalid], "UTF-8", "UTF-8", sub = "byte")
  if (length(text) > 1) text else as.list(text) # or reticulate would make a string of one
}

encode_column <- function(values) {
  if (is.null(values)) {
    return(NULL)
  }
  text <- is.character(values)
  if (text) {
    values <- factor(values)
  }
  if (!is.factor(values)) {
    return(list(values = encode_numbers(values), levels = NULL, text = FALSE))
  }
  levels <- replace(levels(values), is.na(levels(values)), "<NA>")
  list(
    values = encode_numbers(unclass(values)), levels = encode_text(levels), text = text,
    ordered = is.ordered(values)
  )
}

encode_table <- function(table) {
  columns <- unname(lapply(table$values, encode_column))
  list(size = table$size, rows = encode_text(table$row_names), columns = columns)
}

encode_array <- function(values) {
  if (is.null(values)) {
    return(NULL)
  }
  parts <- if (inherits(values, "dsparseMatrix")) Matrix::mat2triplet(values)
  parts <- parts %||% list(x = as.matrix(values))
  c(lapply(parts, encode_numbers), list(.shape = as.list(dim(values) %||% length(values))))
}

# Python's table of numbers, with its names.
labelled_frame <- function(reply) {
  values <- matrix(reply$values, ncol = length(reply$names), dimnames = list(NULL, reply$names))
  unit_frame(as.data.frame(values), reply$labels)
}

describe_variables <- function(design) {
  unname(lapply(design$variables, function(variable) {
    contrasts <- variable$contrasts
    columns <- lapply(seq_along(colnames(contrasts)), function(j) {
      list(name = colnames(contrasts)[j], values = encode_numbers(contrasts[, j]))
    })
    list(
      name = variable$name, label = variable$label, role = variable$role,
      width = NCOL(variable$value), contrasts = columns, map = variable$map$label,
      logical = is.logical(variable$value) && variable$role == "term",
      columns = as.list(colnames(variable$value))
    )
  }))
}
