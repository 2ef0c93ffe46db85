# Signal an error of class cfmodel_<kind>_error. The remaining arguments make up its message.
refuse <- function(kind, ...) {
  classes <- c(paste0("cfmodel_", kind, "_error"), "cfmodel_error")
  stop(errorCondition(paste0(...), class = classes))
}

# Signal a warning of class cfmodel_<code>_warning, likewise.
caution <- function(code, ...) {
  classes <- c(paste0("cfmodel_", code, "_warning"), "cfmodel_warning")
  warning(warningCondition(paste0(...), code = code, class = classes))
}

describe_rows <- function(faulty, row_names) {
  rows <- which(faulty)
  first <- utils::head(rows, 5)
  shown <- toString(if (is.null(row_names)) first else sQuote(row_names[first], FALSE))
  if (length(rows) == 1) {
    return(paste("row", shown))
  }
  paste0(length(rows), " rows (", shown, if (length(rows) > 5) ", ...", ")")
}

is_number <- function(value) {
  is.numeric(value) && length(value) == 1 && is.finite(value)
}

is_text <- function(value) {
  is.character(value) && length(value) == 1 && !is.na(value)
}

`%||%` <- function(value, otherwise) {
  if (is.null(value)) otherwise else value
}

# As match.arg(), with an error of ours.
choose_one <- function(value, choices, name, hint = "") {
  place <- if (identical(value, choices)) 1 else if (is_text(value)) pmatch(value, choices) else NA
  if (is.na(place)) {
    listed <- paste(dQuote(choices, FALSE), collapse = if (length(choices) > 2) ", " else " or ")
    refuse("option", name, " must be ", if (length(choices) > 2) "one of ", listed, ".", hint)
  }
  choices[place]
}

check_flag <- function(value, name) {
  if (!(is.logical(value) || is.numeric(value)) || !isTRUE(value %in% 0:1)) {
    refuse("option", name, " must be TRUE or FALSE.")
  }
  value == 1
}

check_level <- function(level) {
  if (!is_number(level) || level <= 0 || level >= 1) {
    refuse("option", "The level must be a number between 0 and 1, such as 0.95.")
  }
  level
}

check_threshold <- function(threshold) {
  if (!is_number(threshold) || threshold < 0) {
    refuse("option", "The threshold is a size of effect, so it must be one number, 0 or more.")
  }
  threshold
}

# A generic's dots would otherwise swallow a slip such as predict(fit, new_data = genes).
# `harmless` names what R's own functions pass to every method.
check_no_dots <- function(..., harmless = NULL) {
  fault <- stray_argument(substitute(list(...)), harmless, sys.function(sys.parent()))
  if (!is.null(fault)) {
    refuse("option", fault)
  }
}

# For the methods whose dots a release ignored, so that its programs still run.
warn_of_dots <- function(..., harmless = NULL) {
  fault <- stray_argument(substitute(list(...)), harmless, sys.function(sys.parent()))
  if (!is.null(fault)) {
    caution("unused_argument", fault, " The argument is ignored.")
  }
}

stray_argument <- function(dots, harmless, method) {
  given <- setdiff(names(dots)[-1] %||% character(length(dots) - 1), harmless)
  if (length(given) > 0) {
    own <- setdiff(names(formals(method))[-1], "...")
    paste0(
      "This method has no argument ", c(setdiff(given, ""), "in that position")[1], ". ",
      if (length(own) > 0) paste0("Its arguments are: ", toString(own), ".") else "It takes none."
    )
  }
}
