# What R adds to a warm call, and dHSIC's time where it is installed: `make bench-r`.

library(nmhsic)
invisible(nmhsic(1:9, 1:9))
reticulate::py_run_string("
import time, numpy as np, nmhsic
def timed(**options):
    start = time.perf_counter()
    nmhsic.independence_test(*data, rng=0, **options)
    return time.perf_counter() - start
")

elapsed <- function(expression) {
  start <- Sys.time()
  force(expression)
  as.double(Sys.time() - start, units = "secs")
}

compare <- function(n, method, repeats) {
  data <- replicate(4, rnorm(n), simplify = FALSE)
  path <- tempfile()
  writeBin(unlist(data), path)
  reticulate::py_run_string(sprintf("data = np.fromfile('%s').reshape(4, -1)", path))
  # Interleaved in one interpreter, so that both see the same machine.
  times <- replicate(repeats + 1, c(
    elapsed(nmhsic.test(data, method = method)),
    reticulate::py_eval(sprintf("timed(null='%s')", method))
  ))
  ms <- 1000 * apply(times[, -1], 1, median)
  sprintf(
    "| %s | `\"%s\"` | %.1f ms | %.1f ms | %s |", format(n, big.mark = ",", scientific = FALSE),
    method, ms[1], ms[2], if (ms[1] <= 1.1 * ms[2] + 5) "yes" else "**no**"
  )
}

against_dhsic <- function() {
  if (!requireNamespace("dHSIC", quietly = TRUE)) {
    return("The package dHSIC was not installed, so it was not timed.")
  }
  data <- replicate(4, rnorm(1500), simplify = FALSE)
  ours <- elapsed(dhsic.test(data, B = 250))
  theirs <- elapsed(dHSIC::dhsic.test(data, B = 250))
  sprintf("`dhsic.test()` at n=1,500, B=250: %.2f s, against dHSIC's %.1f s.", ours, theirs)
}

set.seed(1)
lines <- c(
  "| n | `method` | From R | From Python | Within 10% + 5 ms |", "| --- | --- | --- | --- | --- |",
  compare(1500, "gamma", 41), compare(1500, "auto", 11), compare(1e6, "auto", 7),
  "", against_dhsic()
)
writeLines(lines)
writeLines(lines, "docs/results/r-overhead.md")
