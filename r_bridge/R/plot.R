#' Plot a fit
#'
#' @param x A fit from [cfmodel()].
#' @param which `"shrinkage"`: the shrunken estimates against the raw ones. `"ma"`: both against a
#'   covariate. `"score"`: the fitted score against a covariate, with a lowess curve.
#'   `"intervals"`: the intervals of the top units, which are those whose sign is most certain or,
#'   for counts and variances, those with the highest lower bounds.
#' @param covariate A numeric variable of the formula, as text such as `"log(baseMean)"`. The
#'   default is the first numeric covariate.
#' @param top The number of intervals to draw.
#' @param level The intervals' probability.
#' @param ... Graphical parameters for [plot.default()], such as `main` or `ylim`.
#' @return The data frame that was drawn, invisibly.
#' @export
plot.cfmodel <- function(x, which = c("shrinkage", "ma", "score", "intervals"), covariate = NULL,
                         top = 20, level = 0.95, ...) {
  shrunken <- unname(x$fitted.values)
  units <- unit_frame(
    list(raw = shrunken + unname(x$residuals), shrunken = shrunken), x$design$row_names
  )
  invisible(switch(match.arg(which),
    shrinkage = plot_shrinkage(units, ...),
    ma = plot_ma(units, find_covariate(x, covariate), ...),
    score = plot_score(units, ask_fit("score", x)$score, find_covariate(x, covariate), ...),
    intervals = plot_intervals(units, posterior_columns(x, level = level), top, ...)
  ))
}

shrunken_colour <- "#0072B2"
raw_colour <- "grey65"

# The caller's graphical parameters replace the defaults.
scatter <- function(x, y, defaults, ...) {
  colour <- grDevices::adjustcolor(shrunken_colour, if (length(x) > 1000) 0.4 else 0.8)
  defaults <- utils::modifyList(list(pch = 16, cex = 0.6, col = colour), defaults)
  settings <- utils::modifyList(defaults, list(...))
  do.call(function(...) graphics::plot(x, y, ...), settings, quote = TRUE)
}

find_covariate <- function(fit, label) {
  numeric <- Filter(function(v) is.numeric(v$value) && NCOL(v$value) == 1, fit$design$variables)
  labels <- vapply(numeric, `[[`, "", "label")
  roles <- vapply(numeric, `[[`, "", "role")
  found <- if (is.null(label)) roles %in% c("term", "smooth") else labels %in% label
  if (!any(found)) {
    refuse("option", "Set covariate to one of: ", toString(dQuote(unique(labels), FALSE)), ".")
  }
  numeric[found][[1]]
}

plot_shrinkage <- function(units, ...) {
  scatter(units$raw, units$shrunken, list(xlab = "Raw estimate", ylab = "Shrunken estimate"), ...)
  graphics::abline(0, 1, lty = 2)
  units
}

plot_ma <- function(units, covariate, ...) {
  units$covariate <- covariate$value
  colours <- c(raw_colour, shrunken_colour)
  scatter(
    rep(units$covariate, 2), c(units$raw, units$shrunken),
    list(xlab = covariate$label, ylab = "Estimate", col = rep(colours, each = nrow(units))), ...
  )
  graphics::legend("topright", c("raw", "shrunken"), col = colours, pch = 16, bty = "n")
  units
}

plot_score <- function(units, score, covariate, ...) {
  units$covariate <- covariate$value
  units$score <- score
  scatter(units$covariate, score, list(xlab = covariate$label, ylab = "Score"), ...)
  finite <- is.finite(units$covariate) & is.finite(score)
  graphics::lines(stats::lowess(units$covariate[finite], score[finite]), lwd = 2)
  units
}

plot_intervals <- function(units, posterior, top, ...) {
  if (!is_number(top) || top < 1) {
    refuse("option", "top must be a number of units, 1 or more.")
  }
  units$lower <- posterior$mean_ci_lower
  units$upper <- posterior$mean_ci_upper
  doubt <- if (is.null(posterior$lfsr)) -units$lower else posterior$lfsr
  units <- units[utils::head(order(doubt, -abs(units$shrunken), na.last = NA), top), ]
  units <- units[order(units$shrunken), ]
  height <- seq_len(nrow(units))

  margins <- graphics::par("mai")
  margins[2] <- max(graphics::strwidth(rownames(units), "inches", cex = 0.8)) + 0.4
  before <- graphics::par(mai = margins)
  on.exit(graphics::par(before))
  limits <- range(unlist(units), finite = TRUE)
  xlab <- "Shrunken estimate and interval (cross: raw)"
  defaults <- list(xlab = xlab, ylab = "", yaxt = "n", xlim = limits, cex = 1)
  scatter(units$shrunken, height, defaults, ...)
  graphics::segments(units$lower, height, units$upper, height, col = shrunken_colour)
  graphics::points(units$raw, height, pch = 4, col = "grey40")
  graphics::axis(2, height, rownames(units), las = 1, cex.axis = 0.8)
  units
}
