# Python composes each figure. These pass it R's arguments, and add the units' names and rows.

# A figure has layers, which draw_base() and draw_ggplot() draw alike.
ask_figure <- function(fit, name, ...) {
  settings <- list(...)
  if (!is.null(settings[["reference"]])) {
    settings$reference <- encode_plain(settings$reference, "reference")
  }
  figure <- ask_fit("figure", fit, figure = name, settings = settings)
  figure$data <- list2DF(as.list(figure$data))
  layers <- lapply(figure$layers, function(layer) {
    layer$at <- list2DF(layer$at)
    # Python counts named rows down from 0, and R counts them up from 1.
    if (length(figure$rows) > 0 && !is.null(layer$at[["y"]])) {
      layer$at$y <- length(figure$rows) - layer$at$y
    }
    if (layer$kind == "cells") cell_layers(layer$at) else list(layer)
  })
  figure$layers <- Filter(function(layer) nrow(layer$at) > 0, do.call(c, unname(layers)))
  figure$rows <- rev(figure$rows)
  figure
}

new_layer <- function(kind, at, colour, key = NULL) {
  list(kind = kind, at = at, colour = colour, key = key, size = 1, alpha = 1, dashes = "solid")
}

# Cells in a few shades, each of which is in the legend. A missing value is blank.
cell_layers <- function(at) {
  if (all(is.na(at$z))) {
    refuse("data", "No condition has a sure effect, so there is nothing to plot.")
  }
  keys <- c("negative", "under 0.25", "under 0.5", "under 0.75", "up to 1")
  colours <- c(red, grDevices::colorRampPalette(c("#DCEBF5", blue))(4))
  shades <- findInterval(at$z, c(-Inf, 0, 0.25, 0.5, 0.75))
  cells <- data.frame(x = at$x + 0.52, y = at$y - 0.46, xend = at$x + 1.48, yend = at$y + 0.46)
  lapply(seq_along(keys), function(shade) {
    new_layer("bars", cells[which(shades == shade), ], colours[shade], keys[shade])
  })
}

# A figure of the units returns every row, and names the `top` that lie furthest from the middle.
with_units <- function(figure, fit, units, x, y, labels, top) {
  figure$data <- units
  drawn <- figure$positions
  distance <- abs(units[[y]][drawn] - stats::median(units[[y]], na.rm = TRUE))
  distance[!is.finite(units[[x]][drawn])] <- NA
  rows <- drawn[utils::head(order(-distance, na.last = NA), check_top(top))]
  if (length(names <- unit_labels(fit, labels)[rows]) > 0) {
    at <- data.frame(x = units[[x]][rows], y = units[[y]][rows], label = names)
    figure$layers <- c(figure$layers, list(new_layer("text", at, "grey20")))
  }
  figure
}

shrinkage_figure <- function(fit, reference, labels, top) {
  figure <- ask_figure(fit, "shrinkage", reference = reference)
  with_units(figure, fit, unit_estimates(fit), "raw", "shrunken", labels, top)
}

ma_figure <- function(fit, covariate, svalue, threshold, reference, labels, top) {
  covariate <- find_covariate(fit, covariate)
  if (!is.null(threshold) && !is.null(reference)) {
    refuse("option", "threshold is measured from the fit's null, or zero. Leave reference out.")
  }
  own_calls <- is.null(reference) && !is.null(threshold %||% fit[["calls"]])
  figure <- ask_figure(
    fit, "ma",
    x = encode_covariate(covariate), svalue = encode_option(svalue, "svalue"),
    reference = reference,
    calls = if (own_calls) encode_calls(called_units(fit, svalue, threshold))
  )
  units <- cbind(unit_estimates(fit), covariate = covariate$value)
  with_units(figure, fit, units, "covariate", "shrunken", labels, top)
}

score_figure <- function(fit, covariate, labels, top) {
  covariate <- find_covariate(fit, covariate)
  figure <- ask_figure(fit, "score", x = encode_covariate(covariate))
  units <- cbind(unit_estimates(fit), covariate = covariate$value)
  units$score <- ask_fit("score", fit)
  with_units(figure, fit, units, "covariate", "score", labels, top)
}

funnel_figure <- function(fit, reference, labels, top) {
  figure <- ask_figure(fit, "funnel", reference = reference)
  units <- cbind(unit_estimates(fit), precision = NA_real_)
  units$precision[figure$positions] <- figure$data$precision
  with_units(figure, fit, units, "precision", "raw", labels, top)
}

intervals_figure <- function(fit, side, top, level, reference, labels) {
  figure <- ask_figure(
    fit, "intervals",
    which = choose_one(side, c("surest", "highest", "lowest", "extreme"), "side"),
    top = check_top(top), alpha = 1 - check_level(level), reference = reference
  )
  upward <- rev(figure$positions)
  figure$data <- figure$data[rev(seq_along(upward)), ]
  rownames(figure$data) <- rownames(unit_estimates(fit))[upward]
  figure$rows <- unit_labels(fit, labels %||% TRUE)[upward] %||% character(length(upward))
  figure
}

volcano_figure <- function(fit, genes, labels, svalue, threshold) {
  calls <- called_units(fit, svalue, threshold)
  units <- cbind(unit_estimates(fit), svalue = calls$svalues)
  names <- unit_labels(fit, labels %||% TRUE) %||% character(nrow(units))
  own <- unit_labels(fit, TRUE)
  if (length(unknown <- setdiff(genes, c(names, own))) > 0) {
    refuse(
      "option", "No row is named ", toString(unknown, width = 80), ". Give genes as the row names ",
      "have them, or pass their names as labels."
    )
  }
  rows <- which(names %in% genes | own %in% genes)
  figure <- ask_figure(
    fit, "volcano",
    shrunk = encode_numbers(units$shrunken), calls = encode_calls(calls),
    rows = encode_numbers(rows), names = encode_text(names[rows])
  )
  figure$data <- units
  figure
}

term_figure <- function(fit, term, covariate, part, level) {
  term <- term %||% covariate
  if (!is.null(term) && !is_text(term)) {
    refuse("option", 'term must name one term, as in term = "s(x)".')
  }
  ask_figure(
    fit, "term",
    term = term, part = encode_option(part, "part"), alpha = 1 - check_level(level),
    sources = matrix_sources(fit$design)
  )
}

prior_figure <- function(fit, reference) ask_figure(fit, "prior", reference = reference)

qq_figure <- function(fit) ask_figure(fit, "qq")

cv_figure <- function(fit) ask_figure(fit, "cv")

patterns_figure <- function(fit) ask_figure(check_across(fit), "patterns")

sharing_figure <- function(fit) ask_figure(check_across(fit), "sharing", factor = 0.5, lfsr = 0.05)

dispersions_figure <- function(fit) ask_figure(fit, "dispersions")

# The units that as.data.frame() calls.
called_units <- function(fit, svalue, threshold) {
  if (!is_number(svalue) || svalue <= 0 || svalue >= 1) {
    refuse("option", "svalue must be one number between 0 and 1.")
  }
  if (fit$family != "gaussian") {
    refuse("option", "Only the gaussian family has signs, and so s-values. Use the \"ma\" plot.")
  }
  threshold <- threshold %||% fit[["calls"]]$threshold %||% 0
  svalues <- unit_columns(units_of(fit), threshold = threshold)$svalue
  list(svalues = svalues, level = svalue, threshold = threshold)
}

encode_calls <- function(calls) {
  replace(calls, "svalues", list(encode_numbers(calls$svalues)))
}

encode_covariate <- function(covariate) {
  list(label = covariate$label, values = encode_numbers(covariate$value))
}

# The covariate behind each term of several columns, as x is behind poly(x, 2).
matrix_sources <- function(design) {
  unname(lapply(design$variables, function(variable) {
    inputs <- variable$inputs
    one <- length(inputs) == 1 && is.numeric(inputs[[1]]) && NCOL(inputs[[1]]) == 1
    if (one && NCOL(variable$value) > 1) {
      list(name = variable$name, label = names(inputs), values = encode_numbers(inputs[[1]]))
    }
  }))
}

unit_estimates <- function(fit) {
  shrunken <- unname(fit$fitted.values)
  unit_frame(
    list(raw = shrunken + unname(fit$residuals), shrunken = shrunken), fit$design$row_names
  )
}

check_top <- function(top) {
  if (!is_number(top) || top < 1) {
    refuse("option", "top must be a number of units, 1 or more.")
  }
  floor(top)
}

find_covariate <- function(fit, label) {
  if (is.numeric(label) && length(label) == fit$design$size) {
    return(list(label = "Covariate", value = in_row_order(label, "covariate", fit$design)))
  }
  numeric <- Filter(function(v) is.numeric(v$value) && NCOL(v$value) == 1, fit$design$variables)
  labels <- vapply(numeric, `[[`, "", "label")
  found <- if (is.null(label)) {
    vapply(numeric, `[[`, "", "role") %in% c("term", "smooth", "noise")
  } else {
    is_text(label) & gsub(" ", "", labels) %in% gsub(" ", "", label)
  }
  if (!any(found)) {
    refuse(
      "option", "Set covariate to one of: ", toString(dQuote(unique(labels), FALSE)),
      ", or to a number for each row."
    )
  }
  numeric[found][[1]]
}

unit_labels <- function(fit, labels) {
  if (is.null(labels) || isFALSE(labels)) {
    return(NULL)
  }
  design <- fit$design
  own <- design$row_names %||% as.character(seq_len(design$size))
  if (isTRUE(labels)) {
    return(own)
  }
  if (!is.atomic(labels) || (length(labels) != design$size && !any(names(labels) %in% own))) {
    refuse("option", "labels must be ", design$size, " names, as in labels = data$name, or TRUE.")
  }
  labels <- as.character(in_row_order(labels, "labels", list(row_names = own)))
  ifelse(is.na(labels), own, labels)
}
