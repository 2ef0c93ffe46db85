# A formula is split into its variables, which R evaluates, and a skeleton of term algebra over
# their stand-in names, which Python expands and checks.

term_operators <- c("+", "-", "*", "/", ":", "^", "%in%", "(")
quoting_functions <- c("function", "quote", "~", "with", "local", "{", "<-")
offset_cure <- "Subtract it from the response, or put a count's exposure after the |."

called_name <- function(expr) {
  if (is.call(expr) && is.name(expr[[1]])) as.character(expr[[1]]) else ""
}

as_formula <- function(formula, env) {
  must <- "The formula must be an R formula, such as y ~ s(x) | se^2"
  given <- formula <- argument_value(formula, "formula", must)
  if (is_text(formula)) {
    formula <- tryCatch(stats::as.formula(formula, env = env), error = function(error) NULL)
  }
  if (!inherits(formula, "formula")) {
    refuse("formula", paste(c(paste0(must, "."), recipe_for(given)), collapse = " "))
  }
  formula
}

# The pieces between a formula's bars.
formula_parts <- function(right) {
  if (called_name(right) == "|") c(formula_parts(right[[2]]), right[[3]]) else list(right)
}

split_formula <- function(formula) {
  if (length(formula) != 3) {
    refuse("formula", "The formula has no response. Write it as response ~ covariates | noise.")
  }
  variables <- list()
  stand_in <- function(expr, role) {
    label <- deparse1(expr, backtick = TRUE)
    key <- paste(role, label)
    if (is.null(variables[[key]])) {
      # A bare noise column keeps its name, so that Python can warn of a standard error.
      bare <- role == "noise" && is.name(expr) && grepl("^[^`]+$", as.character(expr))
      name <- if (bare) as.character(expr) else sprintf("cfvar%d_", length(variables) + 1)
      variables[[key]] <<- list(name = name, label = label, expr = expr, role = role)
    }
    variables[[key]]$name
  }

  right <- formula[[3]]
  has_noise <- called_name(right) == "|"
  response <- stand_in(formula[[2]], "response")
  covariates <- skeleton_of(if (has_noise) right[[2]] else right, stand_in, environment(formula))
  noise <- if (has_noise) paste0(" | `", stand_in(right[[3]], "noise"), "`")
  terms <- gsub("(cfvar[0-9]+_)", "`\\1`", deparse1(covariates))
  list(
    skeleton = paste0("`", response, "` ~ ", terms, noise),
    covariates = covariates,
    constants = smooth_constants(formula[[3]], environment(formula)),
    variables = unname(variables)
  )
}

skeleton_of <- function(expr, stand_in, env) {
  name <- called_name(expr)
  check_term(expr, name)
  if (is.numeric(expr)) {
    return(as.double(expr))
  }
  if (name == "s") {
    return(smooth_skeleton(expr, stand_in, env))
  }
  if (!name %in% term_operators) {
    return(as.name(stand_in(expr, "term")))
  }
  as.call(c(expr[[1]], lapply(as.list(expr)[-1], skeleton_of, stand_in, env)))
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
      "A formula has at most one |, before the noise part and outside all parentheses. Write a",
      "grouping variable as factor(g), and a logical or as I(a | b)."
    ),
    offset = offset_cure,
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
  names <- if (is.null(names(arguments))) character(length(arguments)) else names(arguments)
  if (!all(names %in% c("", "k")) || sum(names == "k") > 1) {
    refuse(
      "formula", "In ", deparse1(call), ", the only option of s() is k, the number of centres, ",
      "as in s(x, k = 20)."
    )
  }
  inputs <- lapply(unname(arguments[names == ""]), function(x) as.name(stand_in(x, "smooth")))
  k <- eval(arguments[["k"]], env)
  if (!is.null(k) && !is_number(k)) {
    refuse("formula", "In ", deparse1(call), ", k must be one whole number.")
  }
  as.call(c(quote(s), inputs, if (!is.null(k)) list(k = as.double(k))))
}

# What the options of the smooths read, as size in s(x, k = size).
smooth_constants <- function(expr, env) {
  if (called_name(expr) == "s") {
    return(found_in(env, as.character(c(all.vars(expr$k), all.vars(expr$bs))), "any"))
  }
  if (called_name(expr) %in% c(term_operators, "|")) {
    unlist(lapply(as.list(expr)[-1], smooth_constants, env), recursive = FALSE)
  }
}
