# The variables of s(g, bs = "re") and s(area, bs = "mrf").

# Whole numbers are labels, and must read alike whether they are integers or doubles.
as_groups <- function(value) {
  if (is.logical(value)) {
    return(factor(value))
  }
  if (!is.numeric(value) || !all((value %% 1) %in% 0 | is.na(value))) {
    return(value)
  }
  levels <- sort(unique(value))
  factor(match(value, levels), seq_along(levels), sprintf("%.0f", levels))
}

settle_grouping <- function(variable) {
  if (variable$role == "pooled" && is.numeric(variable$value)) {
    variable$role <- "smooth" # a slope, which new data may give in whole numbers
  }
  if (!is.null(variable$map)) {
    if (is.character(variable$value)) {
      variable$value <- factor(variable$value) # so that "01001" is not taken for a misread number
    }
    variable$map <- list(label = variable$map$label, pairs = map_pairs(variable$map, variable))
  }
  variable
}

# In s(g, day, bs = "re") mgcv fits a slope in day, but here whole numbers are labels.
warn_of_whole_slopes <- function(skeleton, variables) {
  if (called_name(skeleton) != "s") {
    for (part in Filter(is.call, as.list(skeleton)[-1])) {
      warn_of_whole_slopes(part, variables)
    }
  } else if (identical(skeleton[["bs"]], "re") && is.null(skeleton[["by"]])) {
    inputs <- variables[match(all.vars(skeleton), vapply(variables, `[[`, "", "name"))]
    whole <- which(vapply(inputs, function(input) isTRUE(input$whole), TRUE))
    has_slope <- any(vapply(inputs, function(input) is.numeric(input$value), TRUE))
    if (length(inputs) > 1 && length(whole) > 0 && !has_slope) {
      labels <- vapply(inputs, `[[`, "", "label")
      name <- labels[max(whole)]
      others <- toString(labels[-max(whole)])
      caution(
        "numbers_as_labels",
        "In s(", toString(labels), ', bs = "re"), the whole numbers of ', name, " are taken as ",
        "labels, so each combination has an effect of its own. If you mean that, write s(", others,
        ", factor(", name, '), bs = "re"). For a slope in each level, as mgcv would fit, write s(',
        others, ", by = ", name, ', bs = "re").'
      )
    }
  }
}
