# Rscript tests/generate/make_workspace.R rewrites tests/data/workspace.RData.
bits <- function(low, high) readBin(as.raw(c(low, high)), "double", endian = "little")
visits <- data.frame(date = as.Date(c("2020-02-01", NA)), count = c(3L, NA), text = c("\u00e9", NA))
visits$gap <- as.difftime(c(2, NA), units = "weeks")
visits$scaled <- scale(1:2)
visits$level <- addNA(factor(c("b", NA), c("b", "a")))
visits$matrix <- matrix(1:4, 2)
visits$long <- structure(
  c(bits(c(0, 94, 208, 178), rep(0, 4)), bits(rep(0, 4), c(0, 0, 0, 128))), class = "integer64"
)
visits$smokes <- structure(
  c(1, -9), labels = c(no = 0, yes = 1), na_values = -9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
helper <- function(x) x
save(helper, visits, file = "tests/data/workspace.RData")
