# Build the tarball and check it outside the checkout. Any error or warning fails.

if (!nmhsic:::python_is_ready()) stop("The Python side is not set up.")
sources <- normalizePath("r-wrapper")
setwd(tempdir())
r <- function(...) system2(file.path(R.home("bin"), "R"), c("CMD", ...))

stopifnot(r("build", shQuote(sources)) == 0)
status <- r("check", "--no-manual", Sys.glob("nmhsic_*.tar.gz"))
for (log in Sys.glob("nmhsic.Rcheck/tests/testthat.Rout*")) writeLines(tail(readLines(log), 60))
summary <- grep("^Status:", readLines("nmhsic.Rcheck/00check.log"), value = TRUE)
if (status != 0 || any(grepl("ERROR|WARNING", summary))) stop(summary)
