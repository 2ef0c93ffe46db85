# A 6 by 6 grid, an island, and ids that are neither sorted nor positions.
set.seed(3)
ids <- sprintf("%05d", sample(1001:1037))
grid <- rbind(expand.grid(east = 1:6, north = 1:6), c(20, 20))
touch <- unname(as.matrix(dist(grid)) == 1)
positions <- lapply(seq_along(ids), function(i) which(touch[i, ]))
edges <- data.frame(from = ids[c(row(touch)[touch], 37)], to = ids[c(col(touch)[touch], 37)])
areas <- data.frame(id = ids, v = 0.2, y = rnorm(37, sin(grid$east / 2) + grid$north / 3, 0.5))
sampled <- areas[-8, ]

on_map <- function(nb, data = sampled) {
  cfmodel::cfmodel(y ~ s(id, bs = "mrf", neighbours = nb) | v, data)
}

test_that("every form of neighbours gives Python's fit", {
  skip_if_not_installed("spdep")
  pairs <- toString(sprintf("(%d, %d)", as.integer(edges$from), as.integer(edges$to)))
  expected <- python_answer(
    'y ~ s(id, bs="mrf", neighbours=edges) | v', sampled,
    sprintf("context={'edges': [%s]}", pairs), "fit.fittedvalues"
  )
  nb <- spdep::dnearneigh(as.matrix(grid), 0, 1, row.names = ids)
  named <- `dimnames<-`(touch * 1, list(ids, ids))
  forms <- list(
    edges, as.matrix(edges), nb, spdep::nb2listw(nb, zero.policy = TRUE), named,
    as.data.frame(named), Matrix::Matrix(named, sparse = TRUE), setNames(positions, ids),
    setNames(lapply(positions, function(each) ids[each]), ids)
  )
  for (form in forms) {
    expect_close(fitted(on_map(form)), expected, 1e-6)
  }
  names(positions) <- ids
  mgcv_style <- cfmodel(y ~ s(id, bs = "mrf", xt = list(nb = positions)) | v, sampled)
  expect_close(fitted(mgcv_style), expected, 1e-6)
  numbered <- setNames(lapply(positions, function(each) as.double(ids[each])), as.double(ids))
  expect_close(fitted(on_map(numbered, transform(sampled, id = as.double(id)))), expected, 1e-6)
  expect_gt(max(abs(fitted(cfmodel(y ~ s(id, bs = "re") | v, sampled)) - expected[[1]])), 0.1)
})

test_that("a saved fit keeps its map, and an area without data follows its neighbours", {
  fit <- unserialize(serialize(on_map(edges), NULL))
  around <- fitted(fit)[sampled$id %in% ids[positions[[8]]]]
  expect_lt(abs(predict(fit, data.frame(id = ids[8])) - mean(around)), 0.2)
  expect_error(predict(fit, data.frame(id = "09999")), "09999", class = "cfmodel_data_error")
  expect_identical(fitted(update(fit, . ~ ., data = sampled)), fitted(fit))
  expect_false(any(grepl("cfvar", capture.output(print(summary(fit))))))
})

test_that("neighbours without names follow the levels, with a warning if the rows do not", {
  in_order <- transform(areas, id = factor(id, ids))
  expected <- fitted(on_map(edges, areas))
  expect_close(fitted(expect_silent(on_map(touch, in_order))), expected, 1e-6)
  expect_close(fitted(expect_silent(on_map(positions, in_order))), expected, 1e-6)
  expect_warning(on_map(touch, areas), "not the order of the data's rows")
})

test_that("neighbours that do not match the data are refused with the cure", {
  refused <- function(call, cure) expect_error(call, cure, class = "cfmodel_error")
  refused(on_map(edges, transform(sampled, id = as.integer(id))), "nb has the id '0.*leading zeros")
  refused(on_map(edges[-nrow(edges), ]), paste0("nb lacks.*", ids[37]))
  refused(on_map(touch), "is for 37 areas, but id has 36")
  refused(on_map(touch[-1, ]), "36 rows and 37 columns")
  refused(on_map(as.matrix(dist(grid))), "table of distances")
  refused(on_map(setNames(positions, 37:1), transform(areas, id = 37:1)), "ids or positions")
  refused(on_map(ids), "is of class character")
  refused(cfmodel(y ~ s(id, bs = "mrf") | v, areas), "not a whole map")
  refused(cfmodel(y ~ s(id, bs = "mrf", xt = list(polys = 1)) | v, areas), "poly2nb")
})

test_that("neighbours that are computed from a table do not bring it into a saved fit", {
  fit <- local({
    shapes <- transform(edges, note = paste("private", "note"))
    cfmodel(y ~ s(id, bs = "mrf", neighbours = shapes[1:2]) | v, areas)
  })
  expect_length(grepRaw(paste("private", "note"), serialize(fit, NULL), fixed = TRUE), 0)
})
