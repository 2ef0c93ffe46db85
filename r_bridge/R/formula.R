# A formula is split into its variables, which R evaluates, and a skeleton of term algebra over
# their stand-in names, which Python expands and checks.

term_operators <- c("+", "-", "*", "/", ":", "^", "%in%", "(")
quoting_functions <- c("function", "quote", "~", "with", "local", "{", "<-")

called_name <- function(expr) {
  if (is.call(expr) && is.name(expr[[1]])) as.character(expr[[1]]) else ""
}

formula_rule <- "The formula must be an R formula, such as y ~ s(x) | se^2"

as_formula <- function(formula, env) {
  given <- formula <- argument_value(formula, "formula", formula_rule)
  if (is_text(formula)) {
    formula <- tryCatch(stats::as.formula(formula, env = env), error = function(error) NULL)
  }
  if (!inherits(formula, "formula")) {
    refuse("formula", paste(c(paste0(formula_rule, "."), recipe_for(given)), collapse = " "))
  }
  formula
}

# The pieces between a formula's bars.
formula_parts <- function(right) {
  if (called_name(right) == "|") c(formula_parts(right[[2]]), right[[3]]) else list(right)
}

# A variable's role is "response", "noise", "df" or "range" (see options.R), or one of these.
# "smooth" is any single number, "pooled" a grouping factor, and "pool" a member of pool().
covariate_roles <- c("term", "smooth", "pooled", "time", "pool", "label", "null")

# `prefix` keeps apart the stand-ins of formulas that go to Python together.
split_formula <- function(formula, family, columns, prefix = "") {
  if (length(formula) != 3) {
    refuse("formula", "The formula has no response. Write it as response ~ covariates | noise.")
  }
  variables <- list()
  stand_in <- function(expr, role, map = NULL) {
    label <- deparse1(expr, backtick = TRUE)
    key <- paste(role, label)
    if (is.null(variables[[key]])) {
      name <- sprintf("cfvar%s%03d_", prefix, length(variables) + 1)
      variables[[key]] <<- list(name = name, label = label, expr = expr, role = role)
    }
    if (!is.null(map)) {
      if (!identical(variables[[key]]$map %||% map, map)) {
        refuse("formula", label, " has two maps. Copy the column, and give each copy one of them.")
      }
      variables[[key]]$map <<- map
    }
    variables[[key]]$name
  }

  parts <- with_trials(c(formula[[2]], formula_parts(formula[[3]])), family)
  if (length(parts) > 4) {
    refuse("formula", "A formula has at most two |, as in response ~ covariates | variance | df.")
  }
  if (family == "gaussian" && is_sum_of_columns(parts[[1]])) {
    text <- deparse1(parts[[1]])
    caution(
      "summed_response",
      "The response ", text, " is fitted as one sum. If you mean that, write I(", text, "). For ",
      "several responses, stack them in a long table, and name its columns in unit = and across =."
    )
  }
  response <- stand_in(parts[[1]], "response")
  covariates <- skeleton_of(parts[[2]], stand_in, environment(formula), list(
    all = columns, response = all.vars(parts[[1]])
  ))
  after <- unlist(Map(stand_in, parts[-(1:2)], c("noise", "df")[seq_len(length(parts) - 2)]))
  skeleton <- paste(response, "~", paste(c(deparse1(covariates), after), collapse = " | "))
  list(
    skeleton = gsub("(cfvar[0-9]+_)\\b", "`\\1`", skeleton),
    covariates = covariates,
    constants = smooth_constants(formula[[3]], environment(formula)),
    variables = unname(variables)
  )
}

is_sum_of_columns <- function(expr) {
  is_part <- function(side) is.name(side) || is_sum_of_columns(side)
  called_name(expr) == "+" && length(expr) == 3 && is_part(expr[[2]]) && is_part(expr[[3]])
}

# glm()'s cbind(successes, failures) ~ x is successes ~ x | successes + failures.
with_trials <- function(parts, family) {
  counts <- parts[[1]]
  if (called_name(counts) != "cbind") {
    return(parts)
  }
  if (family != "binomial" || length(counts) != 3 || length(parts) > 2) {
    refuse(
      "formula", "cbind() goes with family = binomial, and brings its own trials. Write ",
      "cbind(successes, failures) ~ x, or successes ~ x | trials. For several responses, stack ",
      "them in a long table, and name its columns in unit = and across =."
    )
  }
  list(counts[[2]], parts[[2]], call("+", counts[[2]], counts[[3]]))
}

skeleton_of <- function(expr, stand_in, env, columns) {
  name <- called_name(expr)
  check_term(expr, name)
  if (is.numeric(expr)) {
    return(as.double(expr))
  }
  if (name == "s") {
    return(smooth_skeleton(expr, stand_in, env))
  }
  if (name == "offset" && length(expr) == 2) {
    return(call("offset", as.name(stand_in(expr[[2]], "smooth"))))
  }
  if (name == "pool" && !is_own_function("pool", env)) {
    members <- lapply(pool_members(expr, columns, env), stand_in, "pool")
    return(as.call(c(quote(pool), lapply(unique(members), as.name))))
  }
  if (!name %in% term_operators) {
    return(as.name(stand_in(expr, "term")))
  }
  as.call(c(expr[[1]], lapply(as.list(expr)[-1], skeleton_of, stand_in, env, columns)))
}

check_term <- function(expr, name) {
  if (identical(expr, quote(.))) {
    refuse(
      "formula", "A formula cannot use . for all other columns: they often include functions of ",
      "the response, such as its p-value. Name each covariate."
    )
  }
  cure <- switch(name,
    "|" = paste(
      "A | stands before the noise part, outside all parentheses. Write a grouping variable as",
      'factor(g), or as s(g, bs = "re") to pool its levels, and a logical or as I(a | b).'
    ),
    offset = if (length(expr) != 2) "Give it one expression, as in offset(log(base)).",
    te = ,
    ti = ,
    t2 = "For a joint smooth, write s(x1, x2)."
  )
  if (!is.null(cure)) {
    refuse("formula", deparse1(expr), " cannot be a term. ", cure)
  }
}

smooth_skeleton <- function(call, stand_in, env) {
  arguments <- as.list(call)[-1]
  names <- names(arguments) %||% character(length(arguments))
  options <- names[names != ""]
  if (!all(options %in% c("k", "by", "bs", "neighbours", "xt")) || anyDuplicated(options)) {
    refuse(
      "formula", "In ", deparse1(call), ", the only options of s() are k, by, bs and neighbours, ",
      'as in s(x, k = 20), s(x, by = g), s(g, bs = "re") and ', map_example, "."
    )
  }
  constant <- function(name, is_valid, must) {
    value <- tryCatch(eval(arguments[[name]], env), error = function(error) NA)
    if (!is.null(value) && !is_valid(value)) {
      refuse("formula", "In ", deparse1(call), ", ", name, " must be ", must, ".")
    }
    if (is.numeric(value)) as.double(value) else unname(value)
  }
  k <- constant("k", is_number, "one whole number")
  bs <- constant("bs", function(bs) is_text(bs) && grepl("^\\w+$", bs), 'a name, such as "re"')
  inputs <- unname(arguments[names == ""])
  roles <- rep(if (any(bs %in% c("re", "mrf", "ar1"))) "pooled" else "smooth", length(inputs))
  roles[identical(bs, "ar1") & seq_along(roles) == 1] <- "time"
  map <- given_map(call, bs, length(inputs), env)
  inputs <- Map(function(x, role) as.name(stand_in(x, role, map)), inputs, roles)
  by <- if (!is.null(arguments[["by"]])) as.name(stand_in(arguments[["by"]], "term"))
  neighbours <- if (!is.null(map)) as.name(paste0(inputs[[1]], "map"))
  options <- list(k = k, by = by, bs = bs, neighbours = neighbours)
  as.call(c(quote(s), inputs, Filter(Negate(is.null), options)))
}

# One that the user wrote, and not a package's.
is_own_function <- function(name, env) {
  f <- get0(name, env, mode = "function")
  !is.null(f) && !isNamespace(environment(f))
}

# The arguments of pool(), with each pattern in quotes replaced by the columns that it matches.
pool_members <- function(call, columns, env) {
  text <- toString(deparse1(call), width = 60)
  if (length(call) == 1 || any(nzchar(names(call)))) {
    refuse("formula", text, ' must list columns, as in pool(a, b), pool("x_*") or pool(matrix).')
  }
  matches <- function(pattern) {
    found <- intersect(pattern, columns$all)
    if (length(found) == 0) {
      found <- grep(utils::glob2rx(pattern), columns$all, value = TRUE)
    }
    if (length(found) == 0) {
      refuse(
        "formula", "In ", text, ', "', pattern, '" matches no column. A * stands for any text, as ',
        'in "x_*", and case matters. The columns are ', toString(columns$all, width = 120), "."
      )
    }
    for (name in intersect(found, columns$response)) {
      refuse(
        "formula", "In ", text, ', "', pattern, '" matches the response ', name, ", so the prior ",
        "would be fitted to the noise. Narrow the pattern, or rename that column."
      )
    }
    found
  }
  unlist(lapply(as.list(call)[-1], function(argument) {
    patterns <- if (!any(all.vars(argument) %in% columns$all)) as_patterns(argument, env)
    if (is.null(patterns)) list(argument) else lapply(unlist(lapply(patterns, matches)), as.name)
  }))
}

# The variables whose gaps matter, as a pool fills its own.
outside_pools <- function(expr) {
  if (called_name(expr) %in% term_operators) {
    return(unique(unlist(lapply(as.list(expr)[-1], outside_pools))))
  }
  if (called_name(expr) != "pool") all.vars(expr)
}

as_patterns <- function(expr, env) {
  value <- tryCatch(eval(expr, env), error = function(error) NULL)
  if (is.character(value) && is.null(dim(value)) && length(value) > 0) value
}

# What the options of the smooths read, as size in s(x, k = size), and a pool's named patterns.
# Neighbours count only where they are named, since poly2nb(shapes) would bring the whole table into
# a saved fit.
smooth_constants <- function(expr, env) {
  if (called_name(expr) == "pool") {
    return(Filter(is.character, found_in(env, all.vars(expr), "any")))
  }
  if (called_name(expr) == "s") {
    xt <- if (called_name(expr[["xt"]]) == "list") expr[["xt"]][["nb"]] else expr[["xt"]]
    maps <- as.character(Filter(is.name, list(expr[["neighbours"]], xt)))
    return(found_in(env, c(all.vars(expr$k), all.vars(expr$bs), maps), "any"))
  }
  if (called_name(expr) %in% c(term_operators, "|")) {
    unlist(lapply(as.list(expr)[-1], smooth_constants, env), recursive = FALSE)
  }
}
