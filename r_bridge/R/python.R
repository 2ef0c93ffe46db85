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

ask_fit <- function(action, object, newdata = NULL, ...) {
  ask_units(action, units_of(object, newdata), ...)
}

decode <- function(value) {
  if (!is.list(value)) {
    return(value)
  }
  if (identical(names(value), "doubles")) {
    numbers <- readBin(value$doubles, "double", length(value$doubles) / 8, endian = "little")
    return(replace(numbers, is.nan(numbers), NA_real_))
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
  as.list(iconv(enc2utf8(as.vector(text)), "UTF-8", "UTF-8", sub = "byte"))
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
  rows <- table$row_names
  list(
    size = table$size,
    rows = if (!is.null(rows)) encode_text(rows),
    columns = unname(lapply(table$values, encode_column))
  )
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

encode_option <- function(value, name) {
  if (is.null(value)) {
    return(NULL)
  }
  if (name == "censored") {
    return(encode_range(value))
  }
  if (name == "null" && is_text(value)) {
    return(null_stand_in)
  }
  if (name %in% names(label_stand_ins)) {
    return(label_stand_ins[[name]])
  }
  if (name == "correlation" && length(value) > 1) {
    return(encode_correlation(value))
  }
  encode_plain(value, name)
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
