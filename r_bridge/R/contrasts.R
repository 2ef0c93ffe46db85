# The stand-ins that some term codes by all their levels, as x:flag does without x.
fully_coded <- function(covariates) {
  factors <- tryCatch(
    attr(stats::terms(stats::as.formula(call("~", covariates))), "factors"),
    error = function(error) NULL # Python explains what is wrong with the terms
  )
  if (length(factors) > 0) rownames(factors)[rowSums(factors == 2) > 0]
}

# Give a factor the contrasts that lm() would.
code_variable <- function(variable, complete, dummies) {
  if (variable$role != "term") {
    return(variable)
  }
  if (is.logical(variable$value) && variable$name %in% dummies) {
    variable$value <- factor(variable$value)
  }
  value <- variable$value
  if ((is.factor(value) || is.character(value)) && !uses_treatment_contrasts(value)) {
    variable$contrasts <- contrast_matrix(as.factor(value), complete, variable$label)
  }
  variable
}

uses_treatment_contrasts <- function(value) {
  default <- getOption("contrasts")[[1 + is.ordered(value)]]
  is.null(attr(value, "contrasts")) && identical(default, "contr.treatment")
}

contrast_matrix <- function(value, complete, label) {
  used <- droplevels(value[complete])
  if (nlevels(used) < 2 || nlevels(used) > 2001) {
    return(NULL) # Python warns of the first, and refuses the second
  }
  if (nlevels(used) == nlevels(value)) {
    used <- value
  } else if (!is.null(attr(value, "contrasts"))) {
    caution(
      "unused_contrasts",
      "The contrasts of ", label, " are ignored, as some of its levels have no complete row."
    )
  }
  contrasts <- tryCatch(as.matrix(stats::contrasts(used)), error = function(error) {
    refuse(
      "formula", label, " cannot be coded: ", conditionMessage(error), ". Write it as factor(",
      label, ", ordered = FALSE)."
    )
  })
  colnames(contrasts) <- colnames(contrasts) %||% seq_len(ncol(contrasts))
  contrasts
}
