# Regress every column of a table on every set of the others; save the residuals, print the time.

arguments <- commandArgs(trailingOnly = TRUE)
data <- read.table(arguments[1])
formulas <- list()
for (child in names(data)) {
  for (size in seq_len(ncol(data) - 1)) {
    for (parents in combn(setdiff(names(data), child), size, simplify = FALSE)) {
      formulas <- c(formulas, reformulate(sprintf("s(%s)", parents), child))
    }
  }
}
fit_all <- function() sapply(formulas, function(formula) resid(mgcv::gam(formula, data = data)))
write.table(fit_all(), arguments[2], row.names = FALSE, col.names = FALSE)
cat(system.time(fit_all())[["elapsed"]])
