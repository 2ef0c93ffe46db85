# null = "risk" names a column with each row's own null.

null_stand_in <- "cfvarnull_"

null_variables <- function(null, columns) {
  if (!is_text(null)) {
    return(list())
  }
  if (!null %in% columns) {
    refuse_unknown_column(null, columns)
  }
  list(list(name = null_stand_in, label = null, expr = as.name(null), role = "null"))
}

# The variables that a fit's options name, beside those of its formula and its censored range.
option_variables <- function(options, columns) {
  c(label_variables(options, columns), null_variables(options[["null"]], columns))
}
