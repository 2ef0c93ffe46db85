# The figures that show the units themselves.

shrinkage_figure <- function(fit, reference, labels, top) {
  view <- ask_view(fit, "shrinkage", reference = encode_option(reference, "reference"))
  units <- unit_estimates(fit)
  raw <- only_rows(units$raw, view$rows)
  hidden <- is.na(view$raw)
  ends <- matrix(view$raw_range, 2)[, hidden, drop = FALSE]
  layers <- list(
    new_layer(
      "segments",
      x = ends[1, ], xend = ends[2, ], y = view$shrunk[hidden], yend = view$shrunk[hidden],
      colour = grey, key = "Censored", alpha = 0.4
    ),
    dots_layer(raw, units$shrunken),
    labels_layer(fit, labels, top, raw, units$shrunken)
  )
  new_figure(
    units, layers, "Raw estimate", "Shrunken estimate",
    diagonal = TRUE, horizontal = view$reference, notes = view$notes
  )
}

ma_figure <- function(fit, covariate, svalue, threshold, reference, labels, top) {
  covariate <- find_covariate(fit, covariate)
  view <- ask_view(
    fit, "ma",
    svalue = encode_option(svalue, "svalue"), reference = encode_option(reference, "reference")
  )
  units <- cbind(unit_estimates(fit), covariate = covariate$value)
  x <- only_rows(covariate$value, view$rows)
  hits <- view$rows[view$hits == 1]
  if (!is.null(threshold) && !is.null(reference)) {
    refuse("option", "threshold is measured from the fit's null, or zero. Leave reference out.")
  }
  if (is.null(reference) && !is.null(threshold %||% fit[["calls"]])) {
    calls <- called_units(fit, svalue, threshold)
    hits <- intersect(view$rows, calls$rows)
    view$label <- calls$label
  }
  shrunken <- dots_layer(x, units$shrunken, key = "Shrunken")
  layers <- list(
    # With few units, a line can show which two dots are one unit's.
    if (length(view$rows) <= 50) {
      new_layer("segments", x = x, xend = x, y = units$raw, yend = units$shrunken, colour = grey)
    },
    dots_layer(x, units$raw, colour = grey, key = "Raw"),
    shrunken,
    new_layer(
      "points",
      x = x[hits], y = units$shrunken[hits], colour = red, key = view$label, size = shrunken$size
    ),
    labels_layer(fit, labels, top, x, units$shrunken)
  )
  new_figure(
    units, layers, covariate$label, "Estimate",
    horizontal = view$reference, notes = view$notes
  )
}

score_figure <- function(fit, covariate, labels, top) {
  covariate <- find_covariate(fit, covariate)
  view <- ask_view(fit, "score")
  units <- cbind(unit_estimates(fit), covariate = covariate$value)
  units$score <- ask_fit("score", fit)$score
  x <- only_rows(covariate$value, view$rows)
  known <- is.finite(x) & is.finite(units$score)
  curve <- if (length(unique(x[known])) >= 10) stats::lowess(x[known], units$score[known])
  layers <- list(
    dots_layer(x, units$score),
    new_layer("line", x = curve$x, y = curve$y, colour = "black", size = 2),
    labels_layer(fit, labels, top, x, units$score)
  )
  new_figure(units, layers, covariate$label, "Score", horizontal = 0, notes = view$notes)
}

intervals_figure <- function(fit, side, top, level, reference, labels) {
  view <- ask_view(
    fit, "intervals",
    which = choose_one(side, c("surest", "highest", "lowest", "extreme"), "side"),
    top = check_top(top), alpha = 1 - check_level(level),
    reference = encode_option(reference, "reference")
  )
  upward <- rev(seq_along(view$rows))
  rows <- view$rows[upward]
  raw <- matrix(view$raw, 3)[, upward, drop = FALSE]
  shrunken <- matrix(view$shrunk, 3)[, upward, drop = FALSE]
  units <- data.frame(
    raw = raw[1, ], shrunken = shrunken[1, ], lower = shrunken[2, ], upper = shrunken[3, ],
    raw_lower = raw[2, ], raw_upper = raw[3, ], row.names = rownames(unit_estimates(fit))[rows]
  )
  height <- seq_along(rows)
  layers <- c(
    interval_layers(raw, height + 0.17, colour = grey, key = "Raw"),
    interval_layers(shrunken, height - 0.17, key = "Shrunken")
  )
  new_figure(
    units, layers, view$xlabel, "",
    main = view$title, vertical = view$reference,
    rows = unit_labels(fit, labels %||% TRUE)[rows] %||% character(length(rows))
  )
}

# `values` has the rows estimate, lower and upper.
interval_layers <- function(values, y, colour = blue, key = NULL) {
  list(
    new_layer(
      "segments",
      x = values[2, ], xend = values[3, ], y = y, yend = y, colour = colour, size = 1.5
    ),
    new_layer("points", x = values[1, ], y = y, colour = colour, key = key, size = 0.9)
  )
}

unit_estimates <- function(fit) {
  shrunken <- unname(fit$fitted.values)
  unit_frame(
    list(raw = shrunken + unname(fit$residuals), shrunken = shrunken), fit$design$row_names
  )
}

only_rows <- function(values, rows) {
  replace(rep(NA_real_, length(values)), rows, values[rows])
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

# Names for the `top` units that lie furthest above or below the middle one.
labels_layer <- function(fit, labels, top, x, y) {
  names <- unit_labels(fit, labels)
  distance <- ifelse(is.finite(x), abs(y - stats::median(y, na.rm = TRUE)), NA)
  rows <- utils::head(order(-distance, na.last = NA), check_top(top))
  new_layer("text", x = x[rows], y = y[rows], label = names[rows], colour = "grey20")
}
