# Read which areas are neighbours, from the forms that spdep, sf and mgcv use, as pairs of labels.

map_example <- 's(area, bs = "mrf", neighbours = nb)'
map_forms <- paste(
  "Give an spdep nb list, a named list of each area's neighbours, a table with two columns of ids,",
  "or a square matrix."
)

# The neighbours in a call of s(), or NULL if it is no map.
given_map <- function(call, bs, inputs, env) {
  given <- Filter(Negate(is.null), list(neighbours = call[["neighbours"]], xt = call[["xt"]]))
  if (!identical(bs, "mrf") && length(given) == 0) {
    return(NULL)
  }
  if (!identical(bs, "mrf") || length(given) != 1 || inputs != 1) {
    refuse(
      "formula", deparse1(call), ' is not a whole map, which takes one column of areas, bs = "mrf"',
      " and their neighbours. Write ", map_example, "."
    )
  }
  label <- deparse1(given[[1]])
  value <- tryCatch(eval(given[[1]], env), error = function(error) {
    refuse("formula", label, " cannot be evaluated: ", conditionMessage(error), ".")
  })
  from_mgcv <- names(given) == "xt"
  if (from_mgcv) {
    value <- nb_in_xt(value, call)
  }
  if (inherits(value, "listw")) {
    value <- value$neighbours
  } else if (inherits(value, "sgbp")) { # sf's lists of positions, whose ids are only row numbers
    value <- structure(lapply(value, identity), class = "nb")
  }
  list(label = label, value = value, by_position = from_mgcv || inherits(value, "nb"))
}

nb_in_xt <- function(xt, call) {
  if (!is.list(xt) || is.null(xt[["nb"]]) || !is.null(xt[["penalty"]])) {
    refuse(
      "formula", "In ", deparse1(call), ", xt must be list(nb = neighbours). ",
      "spdep::poly2nb() finds the neighbours of polygons."
    )
  }
  xt[["nb"]]
}

# A matrix of two columns of labels. Each listed area is paired with itself, so islands are kept.
map_pairs <- function(map, variable) {
  value <- map$value
  if (is.null(dim(value)) && is.list(value)) {
    return(listed_pairs(map, variable))
  }
  if (length(dim(value)) != 2) {
    refuse("data", map$label, " is of class ", class(value)[1], ". ", map_forms)
  }
  labelled <- !is.null(rownames(value)) && identical(rownames(value), colnames(value))
  if (ncol(value) == 2 && !labelled) {
    columns <- as.list(as.data.frame(value))
    return(cbind(area_labels(columns[[1]]), area_labels(columns[[2]])))
  }
  matrix_pairs(map, variable)
}

area_labels <- function(ids) {
  as.character(if (is.numeric(ids)) as_groups(ids) else ids)
}

listed_pairs <- function(map, variable) {
  lists <- unclass(map$value)
  areas <- names(lists) %||% attr(lists, "region.id")
  areas <- area_labels(areas %||% unlabelled_areas(length(lists), map, variable))
  if (anyDuplicated(areas) || anyNA(areas) || !all(vapply(lists, is_ids, TRUE))) {
    refuse("data", map$label, " must list each area once, with a vector of its neighbours.")
  }
  others <- unlist(lapply(lists, area_labels), use.names = FALSE)
  if (all(vapply(lists, is.numeric, TRUE) | lengths(lists) == 0)) {
    others <- numbered_neighbours(as.double(unlist(lists)), areas, map)
  }
  cbind(c(areas, rep(areas, lengths(lists))), c(areas, others))
}

is_ids <- function(value) {
  is.null(value) || is.atomic(value)
}

# spdep and mgcv give positions in the list, with 0 for none. A plain list may hold ids instead.
numbered_neighbours <- function(numbers, areas, map) {
  ids <- area_labels(numbers)
  if (!all(numbers %in% 0:length(areas))) {
    if (map$by_position) {
      refuse(
        "data", "The numbers in ", map$label, " must be positions from 1 to ", length(areas),
        ". If they are ids, convert them with as.character()."
      )
    }
    return(replace(ids, ids %in% "0" & !"0" %in% areas, NA))
  }
  placed <- areas[replace(numbers, numbers == 0, NA)]
  differ <- ids %in% areas & (is.na(placed) | ids != placed)
  could_be_ids <- all(ids %in% c(areas, "0")) && any(differ)
  if (!map$by_position && could_be_ids) {
    refuse(
      "data", "The numbers in ", map$label, " could be ids or positions in the list. Convert ids ",
      "with as.character(), or pass positions as xt = list(nb = ", map$label, ")."
    )
  }
  placed
}

matrix_pairs <- function(map, variable) {
  value <- map$value
  size <- nrow(value)
  if (ncol(value) != size) {
    refuse("data", map$label, " has ", size, " rows and ", ncol(value), " columns. ", map_forms)
  }
  if (is.data.frame(value)) {
    value <- as.matrix(value)
  }
  if (is.character(value) || anyNA(value)) {
    refuse("data", "The matrix ", map$label, " must hold numbers, with 0 where areas do not touch.")
  }
  areas <- rownames(value) %||% colnames(value) %||% unlabelled_areas(size, map, variable)
  if (anyDuplicated(areas) || (any(colnames(value) %in% areas) && any(colnames(value) != areas))) {
    refuse("data", "The rows and columns of ", map$label, " must name the areas in one order.")
  }
  find <- if (isS4(value)) Matrix::which else which
  places <- find(value != 0, arr.ind = TRUE)
  if (size > 3 && sum(places[, 1] != places[, 2]) == size * (size - 1)) {
    refuse(
      "data", "In the matrix ", map$label, " every area is next to every other, as in a table of ",
      "distances. Put 0 where areas do not touch, or smooth over coordinates with s(east, north)."
    )
  }
  cbind(c(areas, areas[places[, 1]]), c(areas, areas[places[, 2]]))
}

# Neighbours without labels stand for the levels of the areas, in order.
unlabelled_areas <- function(size, map, variable) {
  areas <- as.factor(variable$value)
  if (nlevels(areas) != size) {
    areas <- droplevels(areas)
  }
  if (nlevels(areas) != size) {
    refuse(
      "data", map$label, " is for ", size, " areas, but ", variable$label, " has ", nlevels(areas),
      ". Name its areas by the values of ", variable$label, "."
    )
  }
  if (is.unsorted(unique(as.integer(areas)), na.rm = TRUE)) {
    caution(
      "unlabelled_map",
      map$label, " has no names, so its areas are taken in the order of the levels of ",
      variable$label, ", which is not the order of the data's rows. Name them to be sure."
    )
  }
  levels(areas)
}

encode_maps <- function(design) {
  mapped <- Filter(function(variable) !is.null(variable$map), design$variables)
  lapply(mapped, function(variable) {
    ends <- factor(variable$map$pairs)
    list(name = variable$name, areas = encode_text(levels(ends)), ends = encode_numbers(ends))
  })
}
