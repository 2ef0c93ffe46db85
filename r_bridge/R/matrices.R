# Matrices of units by conditions are fitted as a long table, a column at a time.

# NULL unless the response is a matrix. Otherwise the long table, the options that name its labels,
# and the shape in which results go back.
lengthened <- function(formulas, data, family, options) {
  columns <- named_columns(read_table(data))
  env <- environment(formulas[[1]]) %||% globalenv()
  find <- function(name) if (name %in% names(columns)) columns[[name]] else get0(name, env)
  response <- if (family == "gaussian") wide_response(formulas[[1]], find, columns, env)
  if (!is_wide(response)) {
    return(NULL)
  }
  if (any(names(label_stand_ins) %in% names(options))) {
    refuse("option", "A matrix's rows and columns say what unit and across would. Leave them out.")
  }
  covariates <- lapply(formulas, function(each) all.vars(formula_parts(each[[length(each)]])[[1]]))
  inputs <- lapply(stats::setNames(nm = unique(unlist(lapply(formulas, all.vars)))), find)
  if (any(c("$", "@", "[", "[[") %in% unlist(lapply(formulas, all.names)))) {
    refuse("formula", "With matrices, give each part a plain name, as in B ~ x | S^2.")
  }
  for (name in intersect(unlist(covariates), names(Filter(is_wide, inputs)))) {
    refuse(
      "formula", "The covariate ", name, " is a matrix, but a covariate has one value for each ",
      "unit. Work it out first, as in expr <- rowMeans(", name, ")."
    )
  }
  labels <- utils::tail(make.unique(c(names(inputs), "unit", "condition")), 2)
  shape <- list(labels = labels, dim = dim(response), dimnames = dimnames(response))
  options[names(label_stand_ins)] <- labels
  options$correlation <- named_correlation(options[["correlation"]], shape)
  list(data = long_columns(inputs, shape), options = options, shape = shape)
}

# A table's row names become its vectors' names, by which they are matched to the matrices.
named_columns <- function(table) {
  lapply(table$columns, function(column) {
    plain <- !is.null(table$row_names) && is.atomic(column) && is.null(dim(column))
    if (plain) stats::setNames(column, table$row_names) else column
  })
}

# Only a response that reads a matrix is evaluated here, so that no other is evaluated twice.
wide_response <- function(formula, find, columns, env) {
  left <- if (length(formula) == 3 && called_name(formula[[2]]) != "cbind") formula[[2]]
  if (any(vapply(lapply(all.vars(left), find), is_wide, TRUE))) {
    tryCatch(eval(left, columns, env), error = function(error) NULL)
  }
}

is_wide <- function(value) {
  is.matrix(value) && ncol(value) > 1
}

# Where the conditions have no names, their order is all that there is to go by.
named_correlation <- function(value, shape) {
  if (is.matrix(value) && is.null(dimnames(value)) && all(dim(value) == shape$dim[2])) {
    dimnames(value) <- rep(list(shape_names(shape, 2)), 2)
  }
  value
}

shape_names <- function(shape, side) {
  names <- shape$dimnames[[side]] %||% as.character(seq_len(shape$dim[side]))
  if (side == 2 && (anyDuplicated(names) || anyNA(names))) {
    refuse("data", "The columns' names repeat or are missing. Give each condition its own.")
  }
  make.unique(replace(names, is.na(names), "NA"))
}

# A vector has a value for each unit. Anything else is left to be found as a constant.
long_columns <- function(inputs, shape) {
  size <- shape$dim
  long <- Map(function(value, name) {
    own <- if (is.matrix(value)) rownames(value) else if (is.atomic(value)) names(value)
    rows <- places_by_name(own, shape$dimnames[[1]])
    if (is_wide(value)) {
      as.vector(like_response(value, name, shape))
    } else if (is.atomic(value) && (length(value) == size[1] || !is.null(rows))) {
      if (is.null(rows)) warn_of_names(own, name, shape)
      value <- if (is.matrix(value)) c(value) else unname(value)
      rep(value[rows %||% TRUE], size[2])
    } else if (is.atomic(value) && length(value) == size[2]) {
      refuse(
        "data", name, " has a value for each condition. Make it a matrix like the response, as in ",
        "matrix(", name, ", ", size[1], ", ", size[2], ", byrow = TRUE)."
      )
    }
  }, inputs, names(inputs))
  labels <- list(
    gl(size[1], 1, prod(size), shape_names(shape, 1)),
    gl(size[2], size[1], labels = shape_names(shape, 2))
  )
  list2DF(c(stats::setNames(labels, shape$labels), Filter(Negate(is.null), long)))
}

# Where each wanted name lies, or NULL unless the names can say.
places_by_name <- function(own, wanted) {
  known <- !is.null(wanted) && all(wanted %in% own) && !anyDuplicated(own[own %in% wanted])
  if (known && !anyDuplicated(wanted)) match(wanted, own)
}

# Names of another kind say nothing, but the response's own in other places do.
warn_of_names <- function(own, name, shape) {
  wanted <- shape$dimnames[[1]]
  if (!is.null(own) && !is.null(wanted) && any(own != wanted & own %in% wanted, na.rm = TRUE)) {
    caution(
      "unmatched_names", "The names of ", name, " are only partly those of the response's rows, ",
      "so it was taken in its own order. Give it each row's name once, or no names."
    )
  }
}

like_response <- function(value, name, shape) {
  places <- lapply(1:2, function(side) {
    own <- dimnames(value)[[side]]
    wanted <- shape$dimnames[[side]]
    as_it_is <- is.null(own) || is.null(wanted) || identical(own, wanted)
    if (!as_it_is) {
      places_by_name(own, wanted)
    } else if (dim(value)[side] == shape$dim[side]) {
      seq_len(shape$dim[side])
    }
  })
  if (any(vapply(places, is.null, TRUE))) {
    refuse("data", name, " needs the response's rows and columns, by name or in the same order.")
  }
  value[places[[1]], places[[2]]]
}

# New matrices for a fit that took matrices, as a long table with its shape.
lengthened_new <- function(design, newdata) {
  columns <- if (!is.null(design$shape)) named_columns(read_table(newdata, "newdata"))
  inputs <- columns[intersect(names(design_inputs(design)), names(columns))]
  wide <- Filter(is_wide, inputs)
  if (length(wide) == 0) {
    return(list(data = newdata))
  }
  shape <- list(labels = design$shape$labels, dim = dim(wide[[1]]), dimnames = dimnames(wide[[1]]))
  if (is.null(colnames(wide[[1]]))) {
    if (shape$dim[2] != design$shape$dim[2]) {
      refuse("data", "The matrices of newdata need the fitted conditions, or else column names.")
    }
    shape$dimnames <- list(rownames(wide[[1]]), design$shape$dimnames[[2]])
  }
  list(data = long_columns(inputs, shape), shape = shape)
}

# One value for each row of `units`: a named vector, or a matrix if they came as matrices.
by_unit_names <- function(values, units) {
  if (is.null(units$shape)) {
    return(stats::setNames(values, units$row_names))
  }
  array(values, units$shape$dim, units$shape$dimnames)
}
