# Evaluate a formula's variables on the training data, and remember what new data will need.
# With a `censored` range, a row that lacks only its response stays in the fit.
build_design <- function(formula, table, family, options, prefix = "") {
  design <- split_formula(formula, family, names(table$columns), prefix)
  design$variables <- c(design$variables, option_variables(options, names(table$columns)))
  censored <- length(options[["censored"]]) == 2
  env <- environment(formula) %||% globalenv()
  if (is.null(table$size)) {
    table$size <- NROW(suppressWarnings(evaluate(design$variables[[1]], table$columns, env)))
  }
  if (table$size == 0) {
    refuse("data", "The data have no rows.")
  }
  variables <- lapply(design$variables, capture, table, env)
  check_response_unused(variables)
  if (censored) {
    check_noise_known(variables)
  }
  variables <- evaluate_variables(variables, table, censored)
  warn_of_whole_slopes(design$covariates, variables)
  variables <- lapply(variables, settle_grouping)
  values <- lapply(variables, `[[`, "value")
  complete <- !Reduce(`|`, Map(function(value, may_lack) {
    has_missing(list(value), table$size) & !may_lack
  }, values, allowed_gaps(variables, values, censored)))
  dummies <- fully_coded(design$covariates)
  variables <- lapply(variables, function(variable) variable[names(variable) != "available"])
  list(
    skeleton = design$skeleton,
    constants = design$constants,
    variables = lapply(variables, code_variable, complete, dummies),
    size = table$size,
    row_names = table$row_names
  )
}

# The columns and outside vectors that the formula reads.
design_inputs <- function(design, roles = NULL) {
  variables <- Filter(function(each) is.null(roles) || each$role %in% roles, design$variables)
  inputs <- unlist(lapply(variables, `[[`, "inputs"), recursive = FALSE)
  as.list(inputs[!duplicated(names(inputs))])
}

check_response_unused <- function(variables) {
  response <- variables[[1]]
  source <- names(Filter(is.atomic, response$inputs))
  for (variable in Filter(function(each) each$role %in% covariate_roles, variables)) {
    same_source <- length(source) == 1 && identical(names(variable$inputs), source)
    if (same_source || variable$label == response$label) {
      refuse(
        "formula", "The covariate ", variable$label, " repeats the response ", response$label,
        ", so the prior would be fitted to the noise. Remove it."
      )
    }
  }
}

check_noise_known <- function(variables) {
  response <- variables[[1]]
  for (noise in Filter(function(each) each$role == "noise", variables)) {
    if (all(names(response$inputs) %in% names(noise$inputs))) {
      refuse(
        "formula", "Where ", response$label, " is censored, ", noise$label, " is unknown too. ",
        "Give the trials or the exposure a column of its own, as in successes ~ x | trials."
      )
    }
  }
}

evaluate <- function(variable, inputs, env = variable$env) {
  explain <- function(cause) {
    for (name in setdiff(all.vars(variable$expr), names(inputs))) {
      value <- get0(name, env)
      if (is.null(value) || is.function(value)) {
        refuse_unknown_column(name, union(variable$available, names(inputs)))
      }
    }
    hint <- factor_hint(variable$expr, cause) %||% text_hint(inputs)
    refuse("formula", variable$label, " cannot be evaluated: ", cause, ".", hint)
  }
  value <- tryCatch(eval(variable$expr, inputs, env), error = identity)
  if (inherits(value, "error")) {
    explain(conditionMessage(value))
  }
  if (is.function(value)) {
    explain("it is a function")
  }
  value
}

# Python's C() makes a factor, but R's needs one.
factor_hint <- function(expr, cause) {
  if (cause == gettext("object not interpretable as a factor", domain = "R-stats")) {
    name <- if (called_name(expr) == "C") deparse1(expr[[2]], backtick = TRUE) else "g"
    paste0(
      " In R, C() only sets a factor's contrasts. Write factor(", name, ") or, if it holds text, ",
      "just ", name, "."
    )
  }
}

# Quote a cell that is not a number, from the column that has the fewest.
text_hint <- function(inputs) {
  texts <- lapply(Filter(function(x) is.character(x) || is.factor(x), inputs), function(column) {
    text <- as.character(column[!is.na(column)])
    odd <- text[is.na(suppressWarnings(as.numeric(text))) & nzchar(trimws(text))]
    list(share = length(odd) / max(length(text), 1), example = c(odd, text)[1])
  })
  if (length(texts) > 0) {
    place <- which.min(vapply(texts, `[[`, 1, "share"))
    paste0(
      " ", names(texts)[place], " holds text, such as ", sQuote(texts[[place]]$example, FALSE),
      ". If it should hold numbers, see the dec= and na.strings= options of read.csv()."
    )
  }
}

# One of: doubles, logicals, text, a factor, or a matrix of doubles with several columns.
as_column <- function(value, variable, size) {
  label <- variable$label
  value <- as_plain(value, variable)
  if (!typeof(value) %in% c("double", "integer", "logical", "character")) {
    refuse("data", label, " must give a number or a label for each row, not ", class(value)[1], ".")
  }
  if (variable$role %in% c("noise", "df") && length(value) == 1 && length(variable$inputs) == 0) {
    value <- rep(value, size)
  }
  if (NROW(value) != size) {
    refuse(
      "formula", label, " must give one value for each of the ", size, " rows, but it gives ",
      NROW(value), "."
    )
  }
  if (length(value) > size) {
    return(as_matrix_column(value, variable))
  }
  if (is.factor(value)) {
    return(value)
  }
  value <- as.vector(unclass(value))
  if (variable$role == "pooled") as_groups(value) else value
}

as_plain <- function(value, variable) {
  if (variable$role == "time" && inherits(value, c("Date", "POSIXt"))) {
    refuse(
      "data", "The time ", variable$label, " of a series holds dates. Convert it to numbers, such ",
      "as the year or the months since a starting date."
    )
  }
  if (inherits(value, c("Date", "POSIXt", "difftime", "integer64"))) {
    return(as.double(value))
  }
  is_table <- is.data.frame(value) || inherits(value, "Matrix")
  if (variable$role == "pool" && is_table) as.matrix(value) else value
}

as_matrix_column <- function(value, variable) {
  if (variable$role == "pool" && is.character(value)) {
    refuse("data", variable$label, " holds text, but pool() takes numbers. Leave the text out.")
  }
  if (!variable$role %in% c("term", "pool") || is.character(value) || length(dim(value)) != 2) {
    refuse(
      "formula", variable$label, " gives several columns where one is needed.",
      if (variable$role == "response") " For successes and failures, write cbind(a, b) there."
    )
  }
  names <- if (variable$role == "pool") list(NULL, colnames(value))
  matrix(as.double(value), nrow(value), dimnames = names)
}

# As in lm(), a variable sees every row, so ifelse(is.na(x), 0, x) keeps its rows. One that fails
# because of rows that are dropped anyway, as poly(x, 2) does, sees the other rows alone.
evaluate_variables <- function(variables, table, censored) {
  size <- table$size
  attempts <- lapply(variables, function(variable) {
    tryCatch(with_value(variable, size), cfmodel_error = identity)
  })
  gaps <- allowed_gaps(variables, lapply(attempts, `[[`, "value"), censored)
  kept <- !Reduce(`|`, Map(function(variable, attempt, may_lack) {
    !may_lack & has_missing(variable$inputs, size) &
      (inherits(attempt, "error") | has_missing(list(attempt[["value"]]), size))
  }, variables, attempts, gaps))

  Map(function(variable, attempt, may_lack) {
    failed <- inherits(attempt, "error")
    spoilt <- failed || (is.call(variable$expr) && all(has_missing(attempt["value"], size)[kept]))
    if (spoilt && any(kept) && !all(kept)) {
      attempt <- with_value_on_rows(variable, kept)
    } else if (failed) {
      stop(attempt)
    }
    excused <- may_lack & (variable$role != "response" | has_missing(variable$inputs, size))
    check_defined(attempt$value, variable, kept & !excused, table$row_names)
    attempt
  }, variables, attempts, gaps)
}

with_value <- function(variable, size) {
  raw <- without_nan_warning(evaluate(variable, variable$inputs))
  variable$value <- as_column(raw, variable, size)
  variable$whole <- if (is.numeric(raw) && is.factor(variable$value)) TRUE
  variable
}

with_value_on_rows <- function(variable, kept) {
  variable$inputs <- lapply(variable$inputs, take_rows, kept)
  variable <- with_value(variable, sum(kept))
  variable$rows <- which(kept)
  variable$value <- take_rows(variable$value, match(seq_along(kept), variable$rows))
  variable
}

# For each variable, the rows that stay without it: a censored row has no response, an uncensored
# one needs no range, a group of one has no variance, and a pool fills its own gaps.
allowed_gaps <- function(variables, values, censored) {
  roles <- vapply(variables, `[[`, "", "role")
  single <- if (any(roles == "df")) values[[which(roles == "df")]] %in% 0
  lapply(roles, function(role) {
    switch(role,
      response = censored,
      range = ,
      pool = TRUE,
      noise = if (length(single) > 0) single else FALSE,
      FALSE
    )
  })
}

# A NaN is either in a dropped row or reported by check_defined().
without_nan_warning <- function(code) {
  withCallingHandlers(code, warning = function(warning) {
    if (conditionMessage(warning) == gettext("NaNs produced", domain = "R")) {
      invokeRestart("muffleWarning")
    }
  })
}

# Dropping the rows where log(x) is NaN would select units by their values.
check_defined <- function(value, variable, kept, row_names) {
  undefined <- if (is.double(value) && anyNA(value)) any_in_row(is.nan(value)) & kept else FALSE
  if (any(undefined)) {
    refuse(
      "data", variable$label, " is NaN in ", describe_rows(undefined, row_names), ". Remove those ",
      "rows, set their values to NA to have them dropped, or change the expression."
    )
  }
}
