#' Plot a fit
#'
#' `plot()` draws with base graphics, and `ggplot2::autoplot()` returns the same picture as a
#' ggplot. A plot of the units shows a sample of about 50,000 of a larger table. It leaves out units
#' with no information, and those far beyond all the others. A note on the plot says so.
#'
#' | `which` | Shows | Takes |
#' |---|---|---|
#' | `"shrinkage"` | The shrunken estimates against the raw ones | `reference`, `labels`, `top` |
#' | `"ma"` | Both against a covariate | `covariate`, `svalue`, `threshold`, and as above |
#' | `"volcano"` | S-values against shrunken effects | `genes`, `labels`, `svalue`, `threshold` |
#' | `"dispersions"` | The genes' dispersions, for a fit from counts | |
#' | `"score"` | The fitted score against a covariate | `covariate`, `labels`, `top` |
#' | `"intervals"` | Raw and shrunken intervals | `side`, `level`, `reference`, `labels`, `top` |
#' | `"term"` | What one term adds to the prior | `term`, `part`, `level` |
#' | `"prior"` | The fitted prior, and the raw estimates that it implies | `reference` |
#' | `"funnel"` | Raw estimates by precision, with fitted limits | `reference`, `labels`, `top` |
#' | `"qq"` | A normal Q-Q plot of the units under the fitted prior | |
#' | `"patterns"`, `"sharing"` | Across conditions: [cf_patterns()] and [cf_sharing()] | |
#' | `"cv"` | The leave-one-out loss against the penalty | |
#'
#' @param x,object A fit from [cfmodel()].
#' @param which The plot; see the table.
#' @param covariate A numeric variable of the formula, as text such as `"log(baseMean)"`, or a
#'   number for each row. The default is the first numeric covariate, or else the noise.
#' @param top The number of intervals to draw, or of the highest and lowest units to label.
#' @param level The probability of the intervals, or of a term's band.
#' @param ... Graphical parameters for [plot.default()], such as `main` or `ylim`. `autoplot()`
#'   takes none: add layers to its result.
#' @param term A term as `summary()` names it, or its covariate. The default is the first.
#' @param part `"location"`: the prior's centre, on the log or logit scale where the parameter is
#'   bounded. `"spread"`: its log variance. `"null"`: the log odds of a null. `"side"`: those of
#'   a real effect's lying above it. The default is `"location"`, or `"null"` for a fit with `null`.
#' @param side Which units get intervals: the `"highest"`, the `"lowest"`, the most `"extreme"` on
#'   either side of `reference`, or those `"surest"` of their side of it. Where there is no
#'   reference, the surest have the highest lower bounds.
#' @param reference The value to compare the units with, such as a rate of 1. The default is the
#'   null value, or zero for effects that lie around it.
#' @param svalue Units that differ from `reference` with an s-value below this stand out.
#' @param labels The units' names: one for each row, or `TRUE` for the row names, which the
#'   intervals have by default.
#' @param threshold If positive, the s-values count an effect smaller than this as an error. The
#'   default is as in [as.data.frame.cfmodel()].
#' @param genes The units to name on a volcano plot, by their `labels` or their row names.
#' @return `plot()` returns the data frame that was drawn, invisibly. `autoplot()` returns a ggplot.
#' @examplesIf nzchar(Sys.getenv("RETICULATE_PYTHON"))
#' areas <- data.frame(name = month.name, urban = runif(12), expected = runif(12, 5, 50))
#' areas$cases <- rpois(12, areas$expected * rgamma(12, 4, 4))
#' fit <- cfmodel(cases ~ urban | expected, areas, family = poisson)
#' plot(fit, "intervals", side = "highest", reference = 1, labels = areas$name)
#' plot(fit, "term", term = "urban")
#' @export
plot.cfmodel <- function(x, which = "shrinkage", covariate = NULL, top = 20, level = 0.95, ...,
                         term = NULL, part = NULL, side = "surest", reference = NULL,
                         svalue = 0.005, labels = NULL, threshold = NULL, genes = NULL) {
  figure <- make_figure(x, which, environment(), names(match.call()))
  draw_base(figure, ...)
  invisible(figure$data)
}

#' @rdname plot.cfmodel
#' @exportS3Method ggplot2::autoplot
autoplot.cfmodel <- function(object, # nolint: object_name_linter.
                             which = "shrinkage", covariate = NULL, top = 20, level = 0.95, ...,
                             term = NULL, part = NULL, side = "surest", reference = NULL,
                             svalue = 0.005, labels = NULL, threshold = NULL, genes = NULL) {
  check_no_dots(...)
  draw_ggplot(make_figure(object, which, environment(), names(match.call())))
}

make_figure <- function(fit, which, settings, given) {
  makers <- list(
    shrinkage = shrinkage_figure, ma = ma_figure, score = score_figure,
    intervals = intervals_figure, term = term_figure, prior = prior_figure, qq = qq_figure,
    cv = cv_figure, funnel = funnel_figure, patterns = patterns_figure, sharing = sharing_figure,
    volcano = volcano_figure, dispersions = dispersions_figure
  )
  which <- choose_one(which, names(makers), "which")
  takes <- function(maker) names(formals(maker))[-1]
  unused <- setdiff(intersect(given, unlist(lapply(makers, takes))), takes(makers[[which]]))
  if (length(unused) > 0) {
    caution(
      "unused_argument",
      "The ", dQuote(which, FALSE), " plot has no use for ", toString(unused), "."
    )
  }
  do.call(makers[[which]], c(list(fit), mget(takes(makers[[which]]), settings)), quote = TRUE)
}

keyed_layers <- function(figure) {
  Filter(function(layer) !is.null(layer$key), figure$layers)
}

# The layers with both ends of every segment, and without what a log axis cannot show.
placed_layers <- function(figure) {
  lapply(figure$layers, function(layer) {
    at <- layer$at
    if (layer$kind == "segments") {
      at[c("xend", "yend")] <- list(at[["xend"]] %||% at$x, at[["yend"]] %||% at$y)
    }
    logged <- c(if (figure$log_x) c("x", "xend"), if (figure$log_y) c("y", "yend"))
    for (name in intersect(names(at), logged)) {
      at[[name]] <- replace(at[[name]], at[[name]] <= 0, NA)
    }
    replace(layer, "at", list(at))
  })
}

# The two ends of a scale of colours. Python gives each layer its own colour.
blue <- "#0072B2"
red <- "#D55E00"
