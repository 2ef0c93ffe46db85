# The ends of censored = c(low, high). Each is a count, or the name of a column.

range_stand_ins <- c("cfvarlow_", "cfvarhigh_")

range_ends <- function(censored) {
  ends <- as.list(unname(censored))
  valid <- vapply(ends, function(end) is_number(end) || is_text(end), TRUE)
  if (length(ends) != 2 || !all(valid)) {
    refuse(
      "option", "censored must be the least and the greatest suppressed count, as in c(0, 9). ",
      'Where the range varies by row, name the columns that hold its ends, as in c("low", "high").'
    )
  }
  # c(0, "high") makes text of the 0.
  lapply(ends, function(end) if (is_text(end) && grepl("^[0-9]+$", end)) as.double(end) else end)
}

range_variables <- function(censored, columns) {
  ends <- if (length(censored) == 2) range_ends(censored)
  lapply(which(vapply(ends, is_text, TRUE)), function(side) {
    label <- ends[[side]]
    if (!label %in% columns) {
      refuse_unknown_column(label, columns)
    }
    list(name = range_stand_ins[side], label = label, expr = as.name(label), role = "range")
  })
}

encode_range <- function(censored) {
  ends <- range_ends(censored)
  named <- vapply(ends, is_text, TRUE)
  replace(ends, named, range_stand_ins[named])
}
