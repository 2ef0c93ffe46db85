# Copy what an expression reads, and nothing else: later changes to the caller's variables must not
# reach a fit, and a saved fit must not carry them away.

# Whatever has a value for each row is an input, which new data must supply.
capture <- function(variable, table, env) {
  parts <- new.env(parent = env)
  variable$expr <- extract_parts(without_source(variable$expr), names(table$columns), parts)
  names <- all.vars(variable$expr)
  inputs <- take_columns(table$columns, names)
  outside <- lapply(found_in(parts, setdiff(names, names(inputs)), "any"), detach_function)
  functions <- found_in(env, unique(all.names(variable$expr)), "function")
  functions <- lapply(Filter(Negate(is_base), functions), detach_function)
  values <- c(inputs, outside)
  per_row <- vapply(values, function(x) !is.function(x) && NROW(x) == table$size, TRUE)
  variable$inputs <- values[per_row]
  variable$env <- list2env(values[!per_row], parent = list2env(functions, parent = baseenv()))
  variable$available <- names(table$columns)
  variable
}

is_base <- function(f) {
  is.primitive(f) || identical(environment(f), .BaseNamespaceEnv)
}

found_in <- function(env, names, mode) {
  found <- mget(names, env, mode = mode, ifnotfound = list(NULL), inherits = TRUE)
  Filter(Negate(is.null), found)
}

# Turn each part of a larger object, such as d$x, into a variable of that name in `parts`.
extract_parts <- function(expr, columns, parts) {
  if (!is.call(expr) || called_name(expr) %in% quoting_functions) {
    return(expr)
  }
  value <- if (is_part(expr, columns, parts)) tryCatch(eval(expr, parts), error = function(e) NULL)
  if (!is.null(value)) {
    assign(deparse1(expr), value, parts)
    return(as.name(deparse1(expr)))
  }
  for (i in which(vapply(expr, is.call, TRUE))) {
    expr[[i]] <- extract_parts(expr[[i]], columns, parts)
  }
  expr
}

is_part <- function(expr, columns, env) {
  whole <- expr
  while (called_name(whole) %in% c("$", "@", "[[", "[")) {
    whole <- whole[[2]]
  }
  if (!is.name(whole) || any(names_read(expr) %in% columns)) {
    return(FALSE)
  }
  value <- get0(as.character(whole), env)
  is.recursive(value) || isS4(value)
}

# The names in some code, less those of fields, as x is in d$x.
names_read <- function(expr) {
  if (is.name(expr)) {
    return(setdiff(as.character(expr), ""))
  }
  if (called_name(expr) %in% c("$", "@")) {
    return(names_read(expr[[2]]))
  }
  if (is.call(expr) || is.pairlist(expr)) unique(unlist(lapply(as.list(expr), names_read)))
}

# A function holds every variable of the frame that made it. This copy holds those that it reads.
detach_function <- function(f, seen = list()) {
  home <- if (is.function(f) && !isS4(f)) environment(f)
  if (is.null(home) || isNamespace(home)) {
    return(f)
  }
  known <- Find(function(each) identical(each$original, f), seen)
  if (!is.null(known)) {
    return(known$copy)
  }
  copy <- without_source(f)
  names <- free_names(f)
  top <- topenv(home, NULL)
  if (identical(home, top) || any(names %in% looks_up_names)) {
    return(copy)
  }
  environment(copy) <- new.env(parent = top)
  seen <- c(seen, list(list(original = f, copy = copy)))
  list2env(lapply(local_values(names, home, top), detach_function, seen), environment(copy))
  copy
}

# The values of those names that are bound in `env`, or around it short of `top`.
local_values <- function(names, env, top) {
  if (identical(env, top) || identical(env, emptyenv())) {
    return(list())
  }
  values <- lapply(intersect(names, names(env)), function(name) {
    tryCatch(mget(name, env), error = function(error) NULL) # an argument that cannot be evaluated
  })
  c(do.call(c, values), local_values(setdiff(names, names(env)), parent.env(env), top))
}

# A function that uses one of these may read any variable around it.
looks_up_names <- c("...", "get", "get0", "mget", "exists", "parent.env", "UseMethod")

# The names that a function reads before it has surely set them.
free_names <- function(f) {
  own <- names(formals(f))
  free <- setdiff(names_read(formals(f)), own)
  for (step in if (called_name(body(f)) == "{") as.list(body(f))[-1] else list(body(f))) {
    sets <- called_name(step) %in% c("<-", "=") && is.name(step[[2]])
    free <- union(free, setdiff(names_read(if (sets) step[[3]] else step), own))
    own <- c(own, if (sets) as.character(step[[2]]))
  }
  free
}

# At the prompt, code refers to the whole text of the script that it came from.
without_source <- function(code) {
  if (is.function(code)) {
    bare <- as.function(c(formals(code), list(without_source(body(code)))), environment(code))
    attributes(bare) <- attributes(code)[names(attributes(code)) != "srcref"]
    return(bare)
  }
  if (!is.call(code)) {
    return(code)
  }
  pieces <- lapply(as.list(code), without_source)
  as.call(if (called_name(code) == "function") c(pieces[1:3], list(NULL)) else pieces)
}

# The formula, in an environment that holds only the outside variables that it reads.
portable_formula <- function(formula, design, columns) {
  found <- unlist(recursive = FALSE, lapply(design$variables, function(variable) {
    outside <- variable$inputs[!names(variable$inputs) %in% columns]
    c(as.list(parent.env(variable$env), TRUE), as.list(variable$env, TRUE), outside)
  }))
  found <- c(found, design$constants)
  env <- if (length(found) > 0) list2env(found, parent = globalenv()) else globalenv()
  structure(without_source(formula), class = "formula", .Environment = env)
}

# do.call() writes the arguments' values into a call, the whole table among them.
portable_call <- function(call, data) {
  call <- without_source(call)
  if (!is.language(call$data) && !is.null(call$data)) {
    call$data <- data
  }
  call
}
