# What users bring from lm(), glm(), metafor, limma and edgeR, and the cure for what does not fit.

variance_cure <- paste(
  "Put each unit's sampling variance after the |, as in cfmodel(yi ~ x | vi, data), or square its",
  "standard error there: yi ~ x | sei^2."
)

# By name alone, since their values are often columns, which cannot be evaluated here.
refuse_foreign_arguments <- function(names) {
  cures <- c(
    subset = "Pass data = subset(data, ...), and select on covariates only.",
    weights = paste(variance_cure, "For proportions, write successes ~ x | trials."),
    offset = "Write offset(...) as a term, or put a count's exposure after the |.",
    exposure = "Put it after the |, as in cases ~ x | expected.",
    na.action = 'Set missing = "drop" or missing = "raise".',
    contrasts = "Set them on the factor, as in contrasts(data$g) <- contr.sum(3).",
    random = 'Write a pooled factor as a term: s(g, bs = "re").',
    measure = "Compute yi and vi with metafor::escalc(), and fit yi ~ x | vi.",
    slab = "Name the data's rows, or give labels to plot().",
    stats::setNames(rep(variance_cure, 6), c("yi", "vi", "sei", "se", "V", "mods"))
  )
  found <- intersect(names(cures), names)
  if (length(found) > 0) {
    refuse("option", "There is no argument ", found[1], ". ", cures[[found[1]]])
  }
}

# An argument's value. In rma(yi, vi, data = d) the arguments are columns, which R cannot find.
argument_value <- function(value, kind, ...) {
  tryCatch(value, error = function(error) {
    refuse(kind, ..., " (", trimws(conditionMessage(error)), "). ", variance_cure)
  })
}

# Takes glm()'s spellings too: poisson and poisson(). No other function is ever called.
family_name <- function(family) {
  must <- 'family must be "gaussian", "poisson", "binomial" or "gamma", with no choice of link'
  family <- argument_value(family, "option", must)
  makers <- list(stats::gaussian, stats::poisson, stats::binomial, stats::Gamma)
  if (any(vapply(makers, identical, TRUE, family))) {
    family <- family()
  }
  if (inherits(family, "family")) {
    name <- tolower(family$family)
    usual <- c("gaussian identity", "poisson log", "binomial logit", "gamma inverse", "gamma log")
    if (!paste(name, family$link) %in% usual) {
      refuse("option", must, ".")
    }
    return(name)
  }
  if (!is_text(family)) {
    refuse("option", must, ". ", variance_cure)
  }
  family
}

check_method <- function(method) {
  if (is_text(method) && method %in% c("REML", "ML", "DL", "PM", "EB", "HE", "SJ", "HS")) {
    refuse(
      "option", 'There is no method "', method, '". Leave it out, or use method = "linear", which ',
      'gives the BLUPs of metafor\'s rma(method = "ML").'
    )
  }
  encode_option(method, "method")
}

# How to fit another package's object, or NULL.
recipe_for <- function(object) {
  if (inherits(object, c("MArrayLM", "EList"))) {
    paste(
      "For limma, run fit <- eBayes(lmFit(y, design)), and then cfmodel(coefficients[, 2] ~",
      "s(Amean) | stdev.unscaled[, 2]^2 * s2.post | df.total, fit, null = 0, moderated = TRUE)."
    )
  } else if (inherits(object, c("DGEList", "DGEGLM", "DGELRT", "DGEExact", "TopTags"))) {
    paste(
      "For edgeR, run test <- glmQLFTest(glmQLFit(y, design), coef = 2), and then cfmodel(logFC ~",
      "s(logCPM) | ifelse(F > 1e-8, logFC^2 / F, Inf) | df.total, test, null = 0,",
      "moderated = TRUE)."
    )
  } else if (inherits(object, "rma")) {
    "For metafor, pass the table that escalc() returns: cfmodel(yi ~ x | vi, table)."
  } else if (inherits(object, "DESeqDataSet")) {
    "For DESeq2, use cf_shrink(dds, coef = 2)."
  }
}

# The results of limma and edgeR as tables, or NULL for any other object.
foreign_table <- function(data) {
  if (inherits(data, c("DGEList", "DGEGLM", "EList", "rma", "DESeqDataSet"))) {
    if (!inherits(data, "DGELRT")) {
      refuse("data", "A ", class(data)[1], " is not a table of estimates. ", recipe_for(data))
    }
  }
  if (inherits(data, "MArrayLM")) {
    parts <- list_parts(data)
    return(gene_columns(c(parts, parts$genes), as.matrix(parts$coefficients)))
  }
  if (inherits(data, c("DGELRT", "DGEExact", "TopTags"))) {
    parts <- list_parts(data)
    gene_columns(c(parts$table, parts["df.total"], parts$genes), parts$table)
  }
}

gene_columns <- function(parts, genes) {
  size <- nrow(genes)
  parts <- Filter(function(part) is.atomic(part) && NROW(part) %in% c(1, size), parts)
  parts <- lapply(parts, function(part) if (length(part) == 1) rep(part, size) else part)
  list(columns = parts[!duplicated(names(parts))], size = size, row_names = rownames(genes))
}

# Add the recipe to an error about a formula that reads another package's object.
with_recipe <- function(data, code) {
  withCallingHandlers(code, cfmodel_formula_error = function(error) {
    if (!is.null(recipe_for(data))) {
      refuse("formula", conditionMessage(error), " ", recipe_for(data))
    }
  })
}
