library(testthat)
library(nmhsic)

test_check("nmhsic")
