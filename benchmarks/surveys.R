# R's survey package, for benchmarks/surveys.py. It reads and writes CSV on the standard streams.
suppressMessages(library(survey))

task <- commandArgs(trailingOnly = TRUE)
if (task[1] == "data") {
  data(api, nhanes)
  write.csv(get(task[2]), stdout(), row.names = FALSE)
  quit()
}

design_of <- function(rows) {
  svydesign(~clusters, strata = ~strata, weights = ~weights, data = rows, nest = TRUE)
}
tests <- list(
  svyglm = function(design) coef(summary(svyglm(y ~ x, design)))[2, 4],
  svyranktest = function(design) svyranktest(y ~ x, design)$p.value,
  svychisq = function(design) svychisq(~ x + y, design)$p.value
)
samples <- read.csv(file("stdin"))
p.values <- vapply(split(samples, samples$draw), function(x) tests[[task[1]]](design_of(x)), 0)
write.csv(data.frame(p = p.values), stdout(), row.names = FALSE)
