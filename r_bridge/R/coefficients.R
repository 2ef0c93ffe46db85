# cf_shrink() with several coefficients: each is a condition, and the design says how their errors
# are correlated. `finish` makes one coefficient's results from its genes, posterior and the fit.
shrink_coefficients <- function(asked, formula, data, options, threshold, call, finish) {
  each <- coefficient_genes(asked, threshold)
  genes <- each[[1]]
  others <- c(
    genes$own, read_table(genes$results)$columns,
    if (!is.null(data)) aligned_columns(read_table(data), genes), genes$annotation
  )
  table <- as.list(gene_table(others, genes, all.vars(formula)))
  for (name in c("log2FoldChange", "lfcSE")) {
    values <- vapply(each, function(own) as.double(own$own[[name]]), double(genes$size))
    table[[name]] <- structure(values, dimnames = list(genes$names, names(each)))
  }
  if (is.null(asked$dds)) {
    covariance <- asked$fit$cov.coefficients
  } else {
    covariance <- coefficient_covariance(asked$dds)
    table$df.total <- rep(wald_df(asked$dds), genes$size)
  }
  correlation <- stats::cov2cor(covariance[names(each), names(each)])
  options <- c(options, list(moderated = TRUE, correlation = correlation))
  fit_with <- function(terms) {
    formula[[3]] <- bquote(.(terms) | lfcSE^2 | df.total)
    arguments <- c(list(formula, table, "gaussian"), options[!duplicated(names(options))])
    withCallingHandlers(
      do.call(cfmodel, arguments, quote = TRUE),
      # DESeq2 overstates the variances of low counts, which shows whenever few genes change.
      cfmodel_overstated_noise_warning = function(warning) invokeRestart("muffleWarning")
    )
  }
  fit <- fit_with(formula[[3]][[2]])
  fit$call <- call
  withheld <- lapply(each, function(own) seq_len(own$size) %in% which(own$withheld))
  fit$calls <- list(threshold = genes$threshold, withheld = which(unname(unlist(withheld))))
  columns <- filled_in(
    posterior_columns(fit, threshold = genes$threshold), formula[[3]][[2]], table, genes, fit_with
  )

  results <- Map(function(own, place) {
    posterior <- lapply(columns, `[`, (place - 1) * own$size + seq_len(own$size))
    finish(own, withhold(posterior, which(own$withheld)), fit) # s-values for its own list
  }, each, seq_along(each))
  list(res = results, fit = fit)
}

coefficient_genes <- function(asked, threshold) {
  limma <- inherits(asked$fit, "MArrayLM")
  if ((is.null(asked$dds) && !limma) || !is.null(asked$res %||% asked$contrast)) {
    refuse(
      "option", "Several coefficients need a DESeqDataSet or a limma fit, without res or contrast."
    )
  }
  each <- lapply(asked$coef, function(coef) {
    read_genes(replace(asked, "coef", list(coef)), threshold, counts = FALSE)
  })
  available <- if (limma) colnames(asked$fit$coefficients) else DESeq2::resultsNames(asked$dds)
  places <- find_places(asked$coef, available)
  if (anyDuplicated(places)) {
    refuse("option", "coef repeats a coefficient. Name each once.")
  }
  stats::setNames(each, available[places])
}

# Genes that lack a covariate get the fit without those that any of them lacks.
filled_in <- function(columns, terms, table, genes, fit_with) {
  used <- table[intersect(all.vars(terms), names(table))]
  gaps <- Filter(any, lapply(used, function(x) has_missing(list(x), genes$size) & genes$read))
  if (length(gaps) == 0) {
    return(columns)
  }
  lost <- Reduce(`|`, gaps)
  terms <- without_variables(terms, names(gaps)) %||% 1
  message(
    toString(names(gaps)), " is missing in ", describe_rows(lost, genes$names),
    ", whose results come from the fit of ~ ", deparse1(terms), "."
  )
  again <- posterior_columns(fit_with(terms), threshold = genes$threshold)
  Map(function(own, other) replace(own, lost, other[lost]), columns, again)
}

# Of a typical gene, up to a factor: every gene's weights count the same.
coefficient_covariance <- function(dds) {
  design <- attr(dds, "modelMatrix")
  mu <- SummarizedExperiment::assays(dds)[["mu"]]
  if (is.null(design) || is.null(mu)) {
    refuse("data", "The data set has lost its fitted means. Run DESeq() on it again.")
  }
  weights <- mu / (1 + DESeq2::dispersions(dds) * mu)
  weights <- weights * (SummarizedExperiment::assays(dds)[["weights"]] %||% 1)
  weights <- colMeans(weights / rowMeans(weights), na.rm = TRUE)
  names <- DESeq2::resultsNames(dds)
  structure(solve(crossprod(design, design * weights)), dimnames = list(names, names))
}

# A dispersion is an estimate, on the residual degrees of freedom and those that its prior is worth.
wald_df <- function(dds) {
  design <- attr(dds, "modelMatrix")
  spread <- attr(DESeq2::dispersionFunction(dds), "dispPriorVar") %||% Inf
  gap <- function(log_df) trigamma(exp(log_df) / 2) - min(max(spread, 0.01), 100)
  max(nrow(design) - ncol(design), 0) + exp(stats::uniroot(gap, c(-5, 10))$root)
}
