# A figure as a ggplot, in the user's theme.
draw_ggplot <- function(figure) {
  keyed <- keyed_layers(figure)
  colours <- stats::setNames(vapply(keyed, `[[`, "", "colour"), vapply(keyed, `[[`, "", "key"))
  rows <- shorten(figure$rows)
  ggplot2::ggplot(figure$data) + list(
    lapply(placed_layers(figure), ggplot_layer),
    if (length(keyed) > 0) ggplot_legend(colours),
    if (figure$log_x) ggplot2::scale_x_log10(),
    if (figure$log_y) ggplot2::scale_y_log10(),
    if (length(rows) > 0) {
      ggplot2::scale_y_continuous(breaks = seq_along(rows), labels = rows, minor_breaks = NULL)
    },
    if (length(columns <- shorten(figure$columns)) > 0) {
      slanted <- ggplot2::guide_axis(angle = 45)
      ggplot2::scale_x_continuous(NULL, seq_along(columns), NULL, labels = columns, guide = slanted)
    },
    if (!is.null(figure$ylim)) ggplot2::coord_cartesian(ylim = figure$ylim),
    ggplot2::labs(
      x = figure$xlabel, y = if (nzchar(figure$ylabel)) figure$ylabel,
      title = if (nzchar(figure$title)) figure$title,
      caption = if (length(figure$notes) > 0) paste(figure$notes, collapse = "\n")
    )
  )
}

# One legend of coloured squares serves every kind of layer.
ggplot_legend <- function(colours) {
  list(
    ggplot2::scale_colour_manual(NULL, values = colours, breaks = names(colours)),
    ggplot2::guides(colour = ggplot2::guide_legend(
      ncol = if (sum(nchar(names(colours))) > 60) 2 else length(colours),
      override.aes = list(fill = unname(colours), alpha = 1)
    )),
    ggplot2::theme(legend.position = "bottom")
  )
}

ggplot_layer <- function(layer) {
  at <- layer$at[stats::complete.cases(layer$at), , drop = FALSE]
  geom <- function(make, columns, ..., coloured = TRUE) {
    mapping <- c(lapply(columns, as.name), if (!is.null(layer$key)) list(colour = layer$key))
    fixed <- if (coloured && is.null(layer$key)) list(colour = layer$colour)
    own <- list(do.call(ggplot2::aes, mapping), data = at, alpha = layer$alpha, key_glyph = "rect")
    do.call(make, c(own, fixed, list(...)))
  }
  xy <- c(x = "x", y = "y")
  width <- 0.45 * layer$size
  tip <- ggplot2::unit(2, "mm")
  switch(layer$kind,
    points = ,
    markers = geom(ggplot2::geom_point, xy, size = 2 * layer$size, shape = 16),
    line = geom(ggplot2::geom_path, xy, linewidth = width, linetype = layer$dashes),
    arrow = geom(ggplot2::geom_path, xy, linewidth = width, arrow = ggplot2::arrow(length = tip)),
    horizontal = geom(ggplot2::geom_hline, c(yintercept = "y"), linetype = layer$dashes),
    vertical = geom(ggplot2::geom_vline, c(xintercept = "x"), linetype = layer$dashes),
    segments = geom(ggplot2::geom_segment, c(xy, xend = "xend", yend = "yend"), linewidth = width),
    band = geom(
      ggplot2::geom_ribbon, c(x = "x", ymin = "y", ymax = "yend"),
      fill = layer$colour, coloured = FALSE
    ),
    bars = geom(
      ggplot2::geom_rect, c(xmin = "x", xmax = "xend", ymin = "y", ymax = "yend"),
      fill = layer$colour
    ),
    rug = geom(ggplot2::geom_rug, c(x = "x"), linewidth = 0.2),
    text = geom(
      ggplot2::geom_text, c(xy, label = "label"),
      size = 3, hjust = "inward", vjust = -0.7, check_overlap = nrow(at) > 20
    ),
    surface = list(
      geom(ggplot2::geom_tile, c(xy, fill = "z"), coloured = FALSE),
      ggplot2::scale_fill_gradient2("Effect", low = blue, high = red)
    )
  )
}
