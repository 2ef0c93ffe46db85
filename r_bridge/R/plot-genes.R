# The volcano plot, and the dispersions of a fit from read counts.

volcano_figure <- function(fit, genes, labels, svalue, threshold) {
  calls <- called_units(fit, svalue, threshold)
  units <- cbind(unit_estimates(fit), svalue = calls$svalue)
  x <- units$shrunken
  y <- -log10(pmax(calls$svalue, 1e-50))
  names <- unit_labels(fit, labels %||% TRUE)
  own <- unit_labels(fit, TRUE)
  if (length(unknown <- setdiff(genes, c(names, own))) > 0) {
    refuse(
      "option", "No row is named ", toString(unknown, width = 80), ". Give genes as the row names ",
      "have them, or pass their names as labels."
    )
  }
  named <- names %in% genes | own %in% genes
  rows <- which(named & !is.na(y))
  dots <- dots_layer(x, y)
  hits <- calls$rows
  layers <- list(
    dots,
    new_layer(
      "points",
      x = x[hits], y = y[hits], colour = red, key = calls$label, size = dots$size
    ),
    new_layer("points", x = x[rows], y = y[rows], colour = "black", size = 0.8),
    new_layer("text", x = x[rows], y = y[rows], label = names[rows], colour = "black")
  )
  notes <- c(
    if (any(calls$svalue < 1e-50, na.rm = TRUE)) "S-values under 1e-50 are drawn there",
    if (any(named & is.na(y))) paste("No s-value for", toString(names[named & is.na(y)]))
  )
  new_figure(
    units, layers, "Shrunken estimate", "-log10 s-value",
    vertical = if (calls$threshold > 0) c(-1, 1) * calls$threshold, notes = notes
  )
}

# The units that as.data.frame() calls.
called_units <- function(fit, svalue, threshold) {
  if (!is_number(svalue) || svalue <= 0 || svalue >= 1) {
    refuse("option", "svalue must be one number between 0 and 1.")
  }
  if (fit$family != "gaussian") {
    refuse("option", "Only the gaussian family has signs, and so s-values. Use the \"ma\" plot.")
  }
  threshold <- threshold %||% fit[["calls"]]$threshold %||% 0
  svalues <- posterior_columns(fit, threshold = threshold)$svalue
  rows <- which(svalues < svalue)
  beyond <- if (threshold > 0) sprintf(" beyond %g", threshold) else ""
  label <- sprintf("s-value < %g%s (%s)", svalue, beyond, format(length(rows), big.mark = ","))
  list(svalue = svalues, rows = rows, label = label, threshold = threshold)
}

dispersions_figure <- function(fit) {
  if (!is_from_counts(fit)) {
    refuse("option", "Only a fit from read counts has dispersions. Use cf_fit_fold_changes().")
  }
  genes <- list2DF(ask_fit("count_dispersions", fit))
  x <- genes$mean
  layers <- list(
    dots_layer(x, log10(genes$raw), colour = grey, key = "The gene's own"),
    dots_layer(x, log10(genes$shrunk), key = "Posterior median"),
    new_layer("line", x = x, y = log10(genes$trend), colour = red, key = "The prior's mode")
  )
  new_figure(genes, layers, "Mean normalised count", "log10 dispersion", log_x = TRUE)
}
