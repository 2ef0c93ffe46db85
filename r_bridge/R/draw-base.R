# Draw a figure with base graphics. The caller's graphical parameters replace its own.
draw_base <- function(figure, ...) {
  given <- list(...)
  for_points <- names(given) %in% c("col", "pch", "cex", "bg")
  figure$log_x <- figure$log_x && all(given$xlim > 0) && is.null(given$log)
  figure$log_y <- figure$log_y && all(given$ylim > 0) && is.null(given$log)
  layers <- placed_layers(figure)
  own <- list(
    xlim = layer_range(layers, c("x", "xend")),
    ylim = figure$ylim %||% layer_range(layers, c("y", "yend")),
    xlab = figure$xlabel, ylab = figure$ylabel, main = figure$title, font.main = 1, cex.main = 1,
    log = paste(c("x", "y")[c(figure$log_x, figure$log_y)], collapse = ""), type = "n",
    las = if (figure$log_y) 0 else 1
  )
  rows <- shorten(figure$rows)
  if (length(rows) > 0) {
    size <- min(0.85, graphics::par("pin")[2] / (length(rows) + 2) / graphics::par("csi") * 1.2)
    margins <- graphics::par("mai")
    width <- max(graphics::strwidth(rows, "inches", cex = size)) + 0.4
    margins[2] <- min(width, graphics::par("fin")[1] / 2)
    below <- graphics::strwidth(shorten(figure$columns), "inches", cex = size) + 0.4
    margins[1] <- min(max(margins[1], below), graphics::par("fin")[2] / 2)
    before <- graphics::par(mai = margins)
    on.exit(graphics::par(before))
    lowest <- if (length(keyed_layers(figure)) > 0) -length(rows) / 15 else 0.6 # room for a legend
    own <- utils::modifyList(own, list(yaxt = "n", ylim = c(lowest, length(rows) + 0.4)))
    own$main <- paste0(figure$title, figure$ylabel) # as the names fill the margin
    own$ylab <- ""
  }
  own$xaxt <- if (length(figure$columns) > 0) "n"
  settings <- utils::modifyList(own, given[!for_points])
  do.call(function(...) graphics::plot(NA, NA, ...), settings, quote = TRUE)

  lapply(layers, draw_base_layer, given[for_points])
  if (length(rows) > 0) {
    graphics::axis(2, seq_along(rows), rows, las = 1, cex.axis = size, gap.axis = -1)
  }
  if (length(columns <- shorten(figure$columns)) > 0) {
    graphics::axis(1, seq_along(columns), columns, las = 2, cex.axis = size, gap.axis = -1)
  }
  if (length(figure$notes) > 0) {
    graphics::mtext(paste(figure$notes, collapse = "; "), 3, 0.2, adj = 1, cex = 0.65)
  }
  draw_base_legend(figure, layers)
}

layer_range <- function(layers, columns) {
  finite_range(unlist(lapply(layers, function(layer) layer$at[names(layer$at) %in% columns])))
}

finite_range <- function(...) {
  range(..., finite = TRUE)
}

shorten <- function(labels) {
  long <- !is.na(nchar(labels, allowNA = TRUE)) & nchar(labels, allowNA = TRUE) > 40
  replace(labels, long, paste0(substr(labels[long], 1, 37), "..."))
}

draw_base_layer <- function(layer, point_style = list()) {
  at <- layer$at
  colour <- grDevices::adjustcolor(layer$colour, layer$alpha)
  switch(layer$kind,
    points = ,
    markers = {
      style <- utils::modifyList(list(col = colour, pch = 16, cex = layer$size), point_style)
      do.call(graphics::points, c(list(at$x, at$y), style))
    },
    line = graphics::lines(at$x, at$y, col = colour, lwd = layer$size, lty = layer$dashes),
    arrow = graphics::arrows(at$x[1], at$y[1], at$x[2], at$y[2], 0.08, col = colour, lwd = 2),
    horizontal = graphics::abline(h = at$y, col = colour, lty = layer$dashes),
    vertical = graphics::abline(v = at$x, col = colour, lty = layer$dashes),
    segments = graphics::segments(
      on_page(at$x), at$y, on_page(at$xend), at$yend,
      col = colour, lwd = layer$size
    ),
    band = graphics::polygon(c(at$x, rev(at$x)), c(at$y, rev(at$yend)), col = colour, border = NA),
    bars = graphics::rect(at$x, at$y, at$xend, at$yend, col = colour, border = NA),
    rug = graphics::axis(1, at$x, FALSE, tck = 0.02, lwd = 0, lwd.ticks = 0.5, col = colour),
    text = draw_base_text(at, colour),
    surface = draw_base_surface(at)
  )
}

# An endless interval runs to the edge, where segments() would leave it out.
on_page <- function(x) {
  edges <- graphics::grconvertX(0:1, "npc")
  pmin(pmax(x, min(edges)), max(edges))
}

# Each label takes the first side of its point where it covers no earlier label.
draw_base_text <- function(at, colour, size = 0.75) {
  x <- graphics::grconvertX(at$x, to = "inches")
  y <- graphics::grconvertY(at$y, to = "inches")
  edges <- graphics::grconvertX(0:1, "npc", "inches")
  labels <- shorten(at$label)
  width <- graphics::strwidth(labels, "inches", cex = size)
  height <- 1.3 * graphics::strheight("M", "inches", cex = size)
  for (i in seq_along(labels)) {
    across <- x[i] + c(1.1, -1.1, 0, 0, 0.9, -0.9, 0.9, -0.9) * (width[i] / 2 + 0.03)
    up <- y[i] + c(0, 0, 1, -1, 1, 1, -1, -1) * (height / 2 + 0.06)
    # Earlier units have been moved to their labels; later ones are still points.
    reach <- (width[i] + replace(width, seq_along(width) >= i, 0.05)) / 2
    covers <- abs(outer(x, across, "-")) < reach & abs(outer(y, up, "-")) < height
    outside <- across - width[i] / 2 < edges[1] | across + width[i] / 2 > edges[2]
    side <- which.min(colSums(covers[-i, , drop = FALSE]) + 2 * outside)
    x[i] <- across[side]
    y[i] <- up[side]
  }
  x <- graphics::grconvertX(x, "inches")
  graphics::text(x, graphics::grconvertY(y, "inches"), labels, cex = size, col = colour, xpd = TRUE)
}

draw_base_surface <- function(at) {
  x <- unique(at$x)
  y <- unique(at$y)
  z <- matrix(at$z, length(x))
  reach <- max(abs(z), .Machine$double.xmin, na.rm = TRUE)
  colours <- grDevices::colorRampPalette(c(blue, "white", red))(41)
  graphics::image(x, y, z, zlim = c(-reach, reach), col = colours, add = TRUE)
  if (diff(finite_range(z)) > 0) {
    graphics::contour(x, y, z, add = TRUE, col = "grey30")
  }
}

# The legend goes in the corner where it hides the fewest points.
draw_base_legend <- function(figure, layers) {
  keyed <- keyed_layers(figure)
  if (length(keyed) == 0) {
    return()
  }
  field <- function(name) vapply(keyed, `[[`, "", name)
  symbol <- c(points = 16, markers = 16, bars = 15)[field("kind")]
  in_a_row <- length(figure$rows) > 0
  legend_at <- function(corner, ...) {
    graphics::legend(
      corner,
      legend = field("key"), col = field("colour"), pch = symbol, bty = "n", cex = 0.8,
      lty = ifelse(is.na(symbol), field("dashes"), "blank"), seg.len = 1.5, horiz = in_a_row, ...
    )
  }
  corners <- c(if (!in_a_row) c("topright", "topleft", "bottomleft"), "bottomright")
  placed <- Filter(function(at) all(c("x", "y") %in% names(at)), lapply(layers, `[[`, "at"))
  along <- function(axis) {
    ends <- function(at) c(at[[axis]], at[[paste0(axis, "end")]] %||% at[[axis]])
    values <- unlist(lapply(placed, ends))
    if (graphics::par(paste0(axis, "log"))) log10(pmax(values, 0)) else values
  }
  x <- along("x")
  y <- along("y")
  hidden <- vapply(corners, function(corner) {
    box <- legend_at(corner, plot = FALSE)$rect
    across <- x >= box$left & x <= box$left + box$w
    sum(across & y <= box$top & y >= box$top - box$h, na.rm = TRUE)
  }, 1)
  legend_at(corners[which.min(hidden)])
}
