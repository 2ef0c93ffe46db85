# Signal an error of class cfmodel_<kind>_error. The remaining arguments make up its message.
refuse <- function(kind, ...) {
  classes <- c(paste0("cfmodel_", kind, "_error"), "cfmodel_error")
  stop(errorCondition(paste0(...), class = classes))
}

caution <- function(..., class = NULL) {
  warning(warningCondition(paste0(...), class = c(class, "cfmodel_warning")))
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
check_no_dots <- function(...) {
  if (...length() > 0) {
    named <- setdiff(names(substitute(list(...))), "")
    refuse(
      "option", "This method has no argument ", c(named, "in that position")[1],
      ". See its help page for those it has."
    )
  }
}
