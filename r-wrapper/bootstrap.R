# inst/python reaches the Python package through symbolic links. Where git has written those as
# text files, this copies what they name into inst/copied, or into the folder given as an argument.
# `configure`, pak and devtools run it from here; before `R CMD build`, run it yourself.

target <- c(commandArgs(trailingOnly = TRUE), "inst/copied")[1]
sources <- file.path("..", c("nmhsic", "pyproject.toml", "README.md", "LICENSE"))
if (!dir.exists("inst/python/nmhsic") && all(file.exists(sources))) {
  unlink(target, recursive = TRUE)
  dir.create(target, recursive = TRUE)
  stopifnot(file.copy(sources, target, recursive = TRUE))
}
