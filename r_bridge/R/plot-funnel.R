funnel_figure <- function(fit, reference, labels, top) {
  view <- ask_view(fit, "funnel", reference = encode_option(reference, "reference"))
  units <- unit_estimates(fit)
  units$precision <- replace(rep(NA_real_, nrow(units)), view$rows, view$precision)
  limits <- matrix(view$limits, 5)
  curve <- function(row, ...) new_layer("line", x = view$at, y = limits[row, ], ...)
  unusual <- view$unusual == 1
  layers <- list(
    dots_layer(view$precision, view$raw),
    curve(3, colour = "black", key = "Median"),
    curve(2, colour = "grey35", key = "95% limits"),
    curve(4, colour = "grey35"),
    curve(1, colour = "grey70", key = "99.8% limits"),
    curve(5, colour = "grey70"),
    new_layer(
      "points",
      x = view$precision[unusual], y = view$raw[unusual], colour = red, key = view$label
    ),
    labels_layer(fit, labels, top, units$precision, units$raw)
  )
  # The limits of the least precise units must not squash the data.
  reach <- range(view$raw) + c(-1, 1) * diff(range(view$raw))
  ends <- range(view$raw, limits)
  new_figure(
    units, layers, view$xlabel, view$ylabel,
    horizontal = view$reference, notes = view$notes,
    log_x = max(view$precision) > 10 * stats::median(view$precision),
    ylim = if (diff(reach) > 0) c(max(ends[1], reach[1]), min(ends[2], reach[2]))
  )
}
