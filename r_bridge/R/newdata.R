# The values of a design's variables in new rows. Those that are not read are NULL.
new_table <- function(design, newdata, prior = FALSE) {
  long <- lengthened_new(design, newdata)
  table <- read_table(long$data, "newdata")
  # New genes bring their covariates, and so need not say that they do not lack them.
  markers <- setdiff(design[["markers"]], names(table$columns))
  table$columns[markers] <- lapply(markers, function(name) logical(NROW(table$columns[[1]])))
  roles <- if (prior) covariate_roles else roles_given(design, names(table$columns))
  read <- vapply(design$variables, function(variable) variable$role %in% roles, TRUE)
  columns <- new_columns(table, names(design_inputs(design, roles)), prior)
  size <- unique(vapply(columns, NROW, 1L))
  if (length(size) != 1) {
    size <- if (length(size) == 0) table$size %||% NROW(table$columns[[1]])
  }
  if (is.null(size)) {
    refuse("data", "The columns of newdata differ in length. Give each a value for each row.")
  }
  variables <- design$variables[read]
  no_response <- if (read[1]) has_missing(list(new_values(variables[[1]], columns, size)), size)
  values <- lapply(variables, new_values_where_possible, columns, size, no_response %||% FALSE)
  gaps <- allowed_gaps(variables, values, censored = FALSE)
  kept <- !Reduce(`|`, init = logical(size), Map(function(variable, value, may_lack) {
    !may_lack & has_missing(columns[names(variable$inputs)], size) & has_missing(list(value), size)
  }, variables, values, gaps))
  checked <- lapply(gaps, function(may_lack) kept & !may_lack)
  Map(check_defined, values, variables, checked, list(table$row_names))
  values <- replace(vector("list", length(read)), read, values)
  list(values = values, size = size, row_names = table$row_names, shape = long$shape)
}

# Unsampled units have covariates, and at most a noise that says nothing. Anything else that is
# absent, or a response under a slightly different name, is a slip.
roles_given <- function(design, available) {
  covariates <- names(design_inputs(design, covariate_roles))
  own <- function(roles) setdiff(names(design_inputs(design, roles)), covariates)
  response <- own("response")
  others <- setdiff(available, names(design_inputs(design)))
  slip <- any(response %in% available) || any(grepl("[$@[]", response)) ||
    any(vapply(response, is_misspelt, TRUE, others))
  if (length(response) == 0 || slip) {
    return(c(covariate_roles, "response", "noise", "df", "range"))
  }
  c(covariate_roles, if (any(own(c("noise", "df")) %in% available)) "noise")
}

# As Y or y_new is for y.
is_misspelt <- function(name, candidates) {
  name <- tolower(name)
  candidates <- tolower(trimws(candidates))
  extended <- startsWith(candidates, name) &
    grepl("^(.|[^[:alnum:]].*)?$", substring(candidates, nchar(name) + 1))
  any(extended | drop(utils::adist(name, candidates)) <= nchar(name) / 4)
}

new_columns <- function(table, needed, prior) {
  columns <- take_columns(table$columns, needed)
  absent <- setdiff(needed, names(columns))
  if (length(absent) > 0) {
    refuse(
      "data", "newdata lacks ", toString(absent), ". It needs every ",
      if (prior) "covariate." else "column that the formula reads or, for the prior alone, only ",
      if (!prior) "the covariates."
    )
  }
  columns
}

# As in training, rows that are dropped anyway must not spoil the others.
new_values_where_possible <- function(variable, columns, size, no_response) {
  on_rows <- function(usable, otherwise) {
    rows <- which(usable)
    tryCatch(
      take_rows(
        new_values(variable, lapply(columns, take_rows, rows), length(rows)),
        match(seq_len(size), rows)
      ),
      cfmodel_formula_error = function(error) otherwise %||% stop(error)
    )
  }
  tryCatch(new_values(variable, columns, size), cfmodel_formula_error = function(error) {
    complete <- !has_missing(columns[names(variable$inputs)], size)
    on_rows(complete, on_rows(complete & !no_response, NULL))
  })
}

new_values <- function(variable, columns, size) {
  inputs <- columns[names(variable$inputs)]
  value <- if (is.name(variable$expr) || length(inputs) == 0) {
    as_column(evaluate(variable, inputs), variable, size)
  } else {
    beside_training(variable, inputs, size)
  }
  if (NCOL(value) != NCOL(variable$value)) {
    refuse("data", variable$label, " must have ", NCOL(variable$value), " column(s) in newdata.")
  }
  named <- colnames(variable$value)
  if (!is.null(named) && !is.null(colnames(value)) && !identical(colnames(value), named)) {
    refuse("data", variable$label, " must have the same columns in newdata, in the same order.")
  }
  is_label <- is.factor(variable$value) || is.character(variable$value)
  if (is_label && !is.factor(value)) factor(value) else value
}

# The new rows are evaluated on top of the training rows. So relevel(factor(g), "b") finds its
# level, and an expression whose meaning the new rows would change gives itself away.
beside_training <- function(variable, inputs, size) {
  trained <- variable$value
  if (!is.null(variable$rows)) {
    trained <- take_rows(trained, variable$rows)
  }
  variable$expr <- freeze(variable$expr, variable$inputs, variable$env, NROW(trained))
  stacked <- Map(stack_rows, inputs, variable$inputs, names(inputs))
  value <- without_nan_warning(evaluate(variable, stacked))
  value <- as_column(value, variable, size + NROW(trained))
  if (!same_values(take_rows(value, size + seq_len(NROW(trained))), trained)) {
    refuse(
      "formula", variable$label, " depends on other rows, or on something that has changed since ",
      "the fit, so new data would be transformed differently. Add it to the data as a column, ",
      "and fit again."
    )
  }
  take_rows(value, seq_len(size))
}

# Write what an expression learnt from the training rows into it: the value of each summary such
# as median(x), and the state of each transform such as poly(x, 2), however deep it lies.
freeze <- function(expr, inputs, env, size) {
  reads_rows <- is.call(expr) && any(all.vars(expr) %in% names(inputs))
  if (!reads_rows || called_name(expr) %in% quoting_functions) {
    return(expr)
  }
  value <- tryCatch(suppressWarnings(eval(expr, inputs, env)), error = function(error) NULL)
  if (is.null(value)) {
    return(expr)
  }
  if (NROW(value) != size) {
    return(value)
  }
  for (i in seq_along(expr)) {
    if (is.call(expr[[i]])) {
      expr[[i]] <- freeze(expr[[i]], inputs, env, size)
    }
  }
  if (identical(expr[[1]], quote(base::scale))) {
    expr[[1]] <- quote(scale) # the only spelling that makepredictcall() knows
  }
  tryCatch(stats::makepredictcall(value, expr), error = function(error) expr)
}

stack_rows <- function(new, old, name) {
  if (is.factor(old)) {
    labels <- c(as.character(new), as.character(old))
    levels <- union(levels(old), labels[!is.na(labels)])
    return(factor(labels, levels, exclude = NULL, ordered = is.ordered(old)))
  }
  if (is.character(old)) {
    return(c(as.character(new), old))
  }
  if (is.factor(new) || is.character(new)) {
    refuse("data", name, " holds labels in newdata, but it did not in the fit. Convert it.")
  }
  if (length(dim(old)) == 2) rbind(new, old) else c(old[0], new, old)
}

same_values <- function(now, before) {
  if (!is.numeric(now) || !is.numeric(before)) {
    return(identical(as.character(now), as.character(before)))
  }
  if (length(now) != length(before) || any(is.na(now) != is.na(before))) {
    return(FALSE)
  }
  typical <- stats::median(c(0, abs(before[is.finite(before)])))
  close <- is.finite(before) & abs(now - before) <= 1e-8 * (abs(before) + typical)
  all(now == before | close, na.rm = TRUE)
}
