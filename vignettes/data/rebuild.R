# Write the North Carolina tables from the R package spData. Run it in this folder.

source_file <- function(...) system.file(..., package = "spData", mustWork = TRUE)
write_table <- function(table, name) write.csv(table, name, row.names = FALSE, quote = FALSE)

data("nc.sids", package = "spData")
county <- rownames(nc.sids)
region <- c("West", "West central", "East central", "East")[nc.sids$M.id]
write_table(
  with(nc.sids, data.frame(
    county, region,
    births = BIR74, deaths = SID74, later_births = BIR79, later_deaths = SID79
  )),
  "nc_counties.csv"
)

from <- rep(seq_along(county), lengths(ncCR85.nb))
to <- unlist(ncCR85.nb)
write_table(data.frame(county = county[from], neighbour = county[to])[from < to, ], "nc_borders.csv")

# The shapefile has a polygon record for each county, in the table's order.
shapes <- file(source_file("shapes", "sids.shp"), "rb")
read <- function(what, count) readBin(shapes, what, count, endian = "little")
invisible(read("raw", 100))
outlines <- lapply(county, function(name) {
  read("raw", 44)
  sizes <- read("integer", 2)
  starts <- read("integer", sizes[1])
  points <- round(matrix(read("double", 2 * sizes[2]), 2), 3)
  part <- findInterval(seq_len(sizes[2]) - 1, starts)
  data.frame(county = name, part, longitude = points[1, ], latitude = points[2, ])
})
close(shapes)
write_table(do.call(rbind, outlines), "nc_outlines.csv")
