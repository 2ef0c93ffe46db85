# The figures that show the fitted model.

term_figure <- function(fit, term, covariate, part, level) {
  term <- term %||% covariate
  if (!is.null(term) && !is_text(term)) {
    refuse("option", 'term must name one term, as in term = "s(x)".')
  }
  view <- ask_view(
    fit, "term",
    term = term, part = encode_option(part, "part"), alpha = 1 - check_level(level),
    sources = matrix_sources(fit$design)
  )
  data <- list2DF(Filter(Negate(is.null), view[c("x", "x2", "group", "effect", "lower", "upper")]))
  switch(view$kind,
    curve = curve_figure(view, data),
    levels = levels_figure(view, data),
    surface = surface_figure(view, data)
  )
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

curve_figure <- function(view, data) {
  curves <- if (is.null(data$group)) list(data) else split(data, match(data$group, data$group))
  layers <- Map(function(each, colour) {
    layer <- function(kind, ...) new_layer(kind, x = each$x, ..., colour = colour)
    list(
      layer("band", y = each$lower, yend = each$upper, alpha = 0.2),
      layer("line", y = each$effect, key = each$group[1], size = 2)
    )
  }, curves, several_colours(length(curves)))
  rug <- new_layer("rug", x = view$rug, colour = grey)
  layers <- c(unlist(layers, recursive = FALSE), list(rug))
  new_figure(data, layers, view$names[1], view$title, horizontal = 0)
}

levels_figure <- function(view, data) {
  named <- nrow(data) <= 40
  upward <- data[if (named) rev(seq_len(nrow(data))) else order(data$effect), ]
  layers <- interval_layers(t(upward[c("effect", "lower", "upper")]), seq_len(nrow(data)))
  ylab <- if (named) "" else paste("The levels of", view$names[1], "in order of effect")
  new_figure(
    data, layers, view$title, ylab,
    main = if (named) view$names[1], vertical = 0, rows = if (named) upward$x
  )
}

surface_figure <- function(view, data) {
  rug <- matrix(view$rug, ncol = 2)
  layers <- list(
    new_layer("surface", x = data$x, y = data$x2, z = data$effect),
    new_layer("points", x = rug[, 1], y = rug[, 2], colour = "black", size = 0.3, alpha = 0.3)
  )
  new_figure(data, layers, view$names[1], view$names[2], main = view$title)
}

prior_figure <- function(fit, reference) {
  view <- ask_view(fit, "prior", reference = encode_option(reference, "reference"))
  density <- function(shares, edges) shares / diff(if (view$log) log10(edges) else edges)
  left <- utils::head(view$edges, -1)
  data <- data.frame(left = left, right = view$edges[-1], view[c("observed", "marginal")])
  bars <- function(shares, ...) {
    new_layer("bars", x = left, xend = data$right, y = 0, yend = density(shares, view$edges), ...)
  }
  marginal <- density(view$marginal, view$edges)
  prior <- density(view$prior, view$prior_edges)
  # A spike in the prior would flatten the histogram.
  tallest <- max(density(view$observed, view$edges), marginal)
  top <- max(tallest, min(max(prior), 3 * tallest))
  percent <- function(share) sprintf("%.0f%%", 100 * share)
  name <- "Prior of the true values"
  if (!is.null(view$atom)) {
    name <- paste("Prior: the other", percent(1 - view$atom_mass))
  }
  layers <- list(
    bars(view$observed, colour = "grey80", key = "Raw estimates"),
    if (any(view$censored > 0)) bars(view$censored, colour = "grey60", key = "Censored, as fitted"),
    new_layer(
      "line",
      x = c(rbind(left, data$right)), y = rep(marginal, each = 2),
      colour = "black", key = "Raw estimates that the fit expects"
    ),
    new_layer(
      "segments",
      x = view$atom, xend = view$atom, y = 0, yend = 1.05 * top, colour = red, size = 2,
      key = paste("Prior:", percent(view$atom_mass), "exactly", view$atom)
    ),
    new_layer(
      "line",
      x = view$prior_edges[-1] - diff(view$prior_edges) / 2, y = prior, size = 2,
      key = paste0(name, if (max(prior) > 1.3 * top) ", peak cut off")
    )
  )
  new_figure(
    data, layers, view$xlabel, if (view$log) "Density, per factor of 10" else "Density",
    log_x = view$log, ylim = c(0, 1.3 * top), vertical = view$reference, notes = view$notes
  )
}

qq_figure <- function(fit) {
  view <- ask_view(fit, "qq")
  layers <- list(
    new_layer(
      "band",
      x = view$band_at, y = view$band_lower, yend = view$band_upper, colour = grey, alpha = 0.35
    ),
    dots_layer(view$expected, view$residuals)
  )
  new_figure(
    data.frame(expected = view$expected, residual = view$residuals), layers,
    "Normal quantile", "Standardised residual",
    diagonal = TRUE, notes = view$notes
  )
}

cv_figure <- function(fit) {
  view <- ask_view(fit, "cv")
  data <- list2DF(Filter(Negate(is.null), view[c("curve", "penalty", "loss", "weight")]))
  curves <- split(data, match(data$curve, data$curve))
  lines <- Map(function(each, colour) {
    new_layer("line", x = each$penalty, y = each$loss, colour = colour, key = each$curve[1])
  }, curves, several_colours(length(curves)))
  chosen <- view$chosen
  reach <- chosen[2] + c(-1, 1) * chosen[3]
  marks <- list(
    new_layer("points", x = data$penalty, y = data$loss, colour = grey, size = 0.5),
    new_layer(
      "segments",
      x = min(data$penalty), xend = max(data$penalty), y = view$baseline, yend = view$baseline,
      colour = "grey30", key = view$baseline_label
    ),
    new_layer("line", x = rep(chosen[1], 2), y = reach, colour = "black"),
    new_layer("points", x = chosen[1], y = chosen[2], colour = "black", key = view$chosen_label)
  )
  # Small penalties can lose by orders of magnitude, which would flatten the part that matters.
  stiffest <- data$loss[data$penalty == max(data$penalty)]
  kept <- range(min(data$loss), stats::median(data$loss), stiffest, reach, view$baseline)
  ylim <- if (diff(kept) > 0 && max(data$loss) > kept[1] + 3 * diff(kept)) {
    kept[1] + c(0, 3) * diff(kept)
  }
  new_figure(data, c(lines, marks), "Penalty", view$ylabel, log_x = TRUE, ylim = ylim)
}
