library(testthat)
library(cfmodel)

test_check("cfmodel")
