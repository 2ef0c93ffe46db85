#' Refit a model, or see what it read
#'
#' `update()` fits again with other arguments or another formula. In the new formula a `.` stands
#' for the old part in its place, and a part that is left out stays as it was. So `. ~ . + z` adds a
#' covariate, and `. ~ . | 2 * .` doubles the variances.
#'
#' @param object,formula A fit from [cfmodel()].
#' @param formula. Changes to the formula.
#' @param ... For `update()`, arguments of [cfmodel()] to change; `NULL` removes one.
#' @param evaluate `FALSE` returns the new call.
#' @return `update()` returns a fit. `model.frame()` returns the values of the formula's variables,
#'   with the rows of `fitted()`, so incomplete rows are kept.
#' @export
update.cfmodel <- function(object, formula., ..., evaluate = TRUE) { # nolint: object_name_linter.
  call <- object$call
  if (called_name(call) == "cf_shrink" || identical(call[[1]], quote(cfmodel::cf_shrink))) {
    refuse("option", "This fit belongs to a result of cf_shrink(). Call cf_shrink() again.")
  }
  changes <- match.call(expand.dots = FALSE)$...
  if (length(changes) > sum(nzchar(names(changes)))) {
    refuse("option", "Name each argument to change, as in update(fit, method = \"linear\").")
  }
  for (name in names(changes)) {
    if (!is.null(changes[[name]]) || name %in% names(call)) {
      call[[name]] <- changes[[name]]
    }
  }
  if (!missing(formula.)) {
    call$formula <- update_formula(object$formula, as_formula(formula., parent.frame()))
  }
  if (evaluate) eval(call, parent.frame()) else call
}

update_formula <- function(old, new) {
  fill <- function(new, old) do.call(substitute, list(new, list(. = old)))
  before <- formula_parts(old[[3]])
  after <- formula_parts(new[[length(new)]])
  parts <- replace(before, 1, list(update_terms(before[[1]], after[[1]])))
  for (i in seq_along(after)[-1]) {
    parts[[i]] <- fill(after[[i]], if (i <= length(before)) before[[i]] else quote(.))
  }
  response <- if (length(new) == 3) fill(new[[2]], old[[2]]) else old[[2]]

  # The old parts keep the constants and functions that they were fitted with.
  kept <- if (!identical(environment(old), globalenv())) as.list(environment(old), TRUE)
  kept <- kept[names(kept) %in% setdiff(all.names(old), all.names(new))]
  env <- list2env(as.list(kept), parent = environment(new))
  right <- Reduce(function(left, part) call("|", left, part), parts)
  structure(call("~", response, right), class = "formula", .Environment = env)
}

# update.formula() rewrites terms as text, which turns (!a) + b into !(a + b) and x^2 into x. So it
# sees stand-ins.
update_terms <- function(old, new) {
  hidden <- list()
  hide <- function(expr) {
    name <- called_name(expr)
    if (is.numeric(expr) || identical(expr, quote(.))) {
      return(expr)
    }
    lone_power <- name == "^" && !called_name(expr[[2]]) %in% term_operators &&
      !identical(expr[[2]], quote(.))
    if (name %in% term_operators && !lone_power) {
      return(as.call(c(expr[[1]], lapply(as.list(expr)[-1], hide))))
    }
    place <- Position(function(each) identical(each, expr), hidden, nomatch = length(hidden) + 1)
    hidden[[paste0("term", place)]] <<- expr
    as.name(paste0("term", place))
  }
  sides <- lapply(list(old, new), function(terms) eval(call("~", hide(terms))))
  do.call(substitute, list(stats::update.formula(sides[[1]], sides[[2]])[[2]], hidden))
}

#' @rdname update.cfmodel
#' @export
model.frame.cfmodel <- function(formula, ...) {
  warn_of_dots(...)
  design <- formula$design
  columns <- lapply(design$variables, `[[`, "value")
  names(columns) <- vapply(design$variables, function(variable) {
    if (is.name(variable$expr)) as.character(variable$expr) else variable$label
  }, "")
  unit_frame(columns[!duplicated(names(columns))], design$row_names, design$size)
}
