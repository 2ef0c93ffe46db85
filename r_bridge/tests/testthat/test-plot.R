units <- simulate_units()
units$x[4] <- NA
fit <- cfmodel(y ~ s(x) + poly(gene.length, 2) + g | se^2, units)

# What plot() returns, and the text that it wrote.
drawn <- function(...) {
  file <- tempfile()
  on.exit(unlink(file))
  grDevices::pdf(file, compress = FALSE, useKerning = FALSE)
  margins <- graphics::par("mai")
  data <- tryCatch(plot(...), finally = {
    testthat::expect_identical(graphics::par("mai"), margins)
    grDevices::dev.off()
  })
  text <- grep(" Tj$", readLines(file, warn = FALSE), value = TRUE, useBytes = TRUE)
  structure(data, text = gsub("\\", "", sub(".*? Tm \\((.*)\\) Tj", "\\1", text), fixed = TRUE))
}

test_that("every plot draws every kind of fit, with both kinds of graphics", {
  skip_if_not_installed("ggplot2")
  hidden <- transform(units, cases = replace(cases, cases < 5, NA))
  fits <- list(
    fit, cfmodel(y ~ x | se^2, units, null = 0), cfmodel(s2 ~ x | df, units[1:13, ], "gamma"),
    cfmodel(cases ~ x | expected, hidden, poisson, censored = c(0, 4)),
    cfmodel(hits ~ x | trials, units, binomial)
  )
  for (each in fits) {
    for (which in c("shrinkage", "ma", "intervals", "term", "prior", "qq")) {
      data <- expect_silent(drawn(each, which, main = quote(theta), xlab = "Mine"))
      expect_true("Mine" %in% attr(data, "text"))
      expect_false(any(grepl("cfvar", attr(data, "text"))))
      if (which %in% c("shrinkage", "ma", "intervals")) {
        expect_close(data$shrunken, fitted(each)[rownames(data)])
      }
      picture <- ggplot2::autoplot(each, which)
      expect_equal(picture$data, data, ignore_attr = "text")
      expect_silent(ggplot2::ggplot_build(picture))
    }
  }
})

test_that("the units' plots draw the data", {
  counts <- linear(cases ~ x | expected, units, "poisson")
  expect_close(drawn(counts)$raw[-4], (units$cases / units$expected)[-4])
  expect_close(drawn(counts, "ma", "expected")$covariate, units$expected)
  expect_close(drawn(counts, "ma", units$df)$covariate, units$df)
  expect_close(drawn(fit, "score")$score, -residuals(fit) / units$se^2, 1e-6)
  expect_error(drawn(fit, "ma", "z"), "Set covariate to one of")
  expect_warning(drawn(fit, "qq", top = 3), "no use for top")
  expect_error(drawn(fit, "pie"), "which must be", class = "cfmodel_option_error")
})

test_that("the intervals are those of the side asked for, under their labels", {
  table <- as.data.frame(fit, level = 0.8)
  picked <- function(size) rownames(units)[order(size)[1:5]]
  shown <- function(...) drawn(fit, "intervals", top = 5, level = 0.8, ...)
  expect_setequal(rownames(shown()), picked(table$lfsr))
  expect_setequal(rownames(shown(side = "lowest")), picked(table$mean))
  expect_setequal(rownames(shown(side = "extreme", reference = 1)), picked(-abs(table$mean - 1)))

  labels <- paste("Study", seq_len(nrow(units)))
  highest <- shown(side = "highest", labels = labels)
  expect_identical(rev(rownames(highest)), picked(-table$mean))
  expect_close(highest[c("lower", "upper")], table[rownames(highest), 3:4], 1e-6)
  text <- attr(highest, "text")
  expect_identical(grep("Study", text, value = TRUE), sub("unit", "Study ", rownames(highest)))
  expect_true("The 5 highest" %in% text)
  by_name <- rev(setNames(labels, rownames(units)))
  expect_identical(attr(shown(side = "highest", labels = by_name), "text"), text)
  expect_error(shown(labels = letters), "labels must be 200 names")
})

test_that("the surest rows keep their intervals across conditions, and with a column of nulls", {
  long <- transform(units, gene = rep(1:50, 4), tissue = rep(letters[1:4], each = 50))
  fits <- list(
    cfmodel(y ~ 1 | se^2, long, unit = "gene", across = "tissue", null = 0, correlation = 0),
    cfmodel(cases ~ 1 | expected, transform(units, usual = df / mean(df)), poisson, null = "usual")
  )
  for (each in fits) {
    table <- as.data.frame(each)
    shown <- drawn(each, "intervals", top = 8)
    expect_identical(nrow(shown), 8L)
    expect_lte(max(table[rownames(shown), "lfsr"]), sort(table$lfsr)[8] + 1e-12)
    expect_close(shown[c("shrunken", "lower", "upper")], table[rownames(shown), c(1, 3, 4)], 1e-6)
  }
  expect_true("The 8 surest to differ from their usual" %in% attr(shown, "text"))
})

test_that("13 units all get their labels", {
  few <- linear(y ~ 1 | se^2, units[1:13, ])
  for (which in c("shrinkage", "ma", "score", "intervals")) {
    expect_true(all(LETTERS[1:13] %in% attr(drawn(few, which, labels = LETTERS[1:13]), "text")))
  }
})

test_that("a reference decides which units stand out", {
  counts <- linear(cases ~ x | expected, units, "poisson")
  above <- cf_prob(counts, lower = 1)
  errors <- sort(pmin(above, 1 - above))
  hits <- sum(cumsum(errors) / seq_along(errors) < 0.01)
  text <- attr(drawn(counts, "ma", reference = 1, svalue = 0.01), "text")
  expect_match(text, sprintf("Differs from 1.*\\(%d\\)", hits), all = FALSE)
  expect_false(any(grepl("Differs", attr(drawn(counts, "ma"), "text"))))
})

test_that("a term's plot is what it adds to the prior", {
  units <- units[-4, ]
  fit <- linear(y ~ s(x, k = 6) + poly(gene.length, 2) + ordered(g) + log(df) | se^2, units)
  expect_term <- function(term, name, values = identity) {
    data <- drawn(fit, "term", term = term)
    new <- units[rep(1, nrow(data)), c("x", "gene.length", "g", "df")]
    new[[name]] <- values(data$x)
    expect_close(diff(data$effect), diff(predict(fit, new)), 1e-8)
  }
  expect_term("s(x, k = 6)", "x")
  expect_term("x", "x")
  expect_term("poly(gene.length, 2)", "gene.length")
  expect_term("gene.length", "gene.length")
  expect_term("ordered(g)", "g")
  expect_term("log(df)", "df", exp)
  expect_error(drawn(fit, "term", "z"), "poly(gene.length, 2)", fixed = TRUE)

  fit <- linear(y ~ g + s(x, by = g) + s(se, df) | se^2, units)
  expect_setequal(drawn(fit, "term", term = "s(x, by = g)")$group, c("g[a]", "g[b]", "g[c]"))
  expect_named(drawn(fit, "term", "s(se, df)"), c("x", "x2", "effect", "lower", "upper"))
})

test_that("the Q-Q plot has the standardised residuals, and the CV plot the candidates", {
  straight <- linear(y ~ x | se^2, units)
  b <- coef(straight)
  z <- with(units, (y - b[1] - b[2] * x) / sqrt(exp(b[3]) + se^2))
  expect_close(drawn(straight, "qq")$residual, sort(z), 1e-8)
  paper <- cfmodel(y ~ s(x) | se^2, units, method = "paper", h = 1:2, lam = c(0.1, 1))
  expect_close(drawn(paper, "cv")$penalty, c(0.1, 1, 0.1, 1))
  expect_error(drawn(paper, "qq"), "no prior", class = "cfmodel_option_error")
})

test_that("skewed values get log axes, unless the caller's limits reach zero", {
  spread <- linear(s2 ~ x | df, transform(units, s2 = s2 * exp(6 * x / sd(x, TRUE))), "gamma")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  plot(spread)
  expect_true(graphics::par("xlog") && graphics::par("ylog"))
  expect_silent(plot(spread, xlim = c(0, 5)))
  expect_false(graphics::par("xlog"))
})
