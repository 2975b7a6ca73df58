# What R adds to a warm call, and dHSIC's time where it is installed: `make bench NAME=overhead`.

library(nmhsic)
invisible(nmhsic(1:9, 1:9))
reticulate::py_run_string("
import time, numpy as np, nmhsic
def timed(function, count, **options):
    start = time.perf_counter()
    for _ in range(count):
        function(*data, rng=0, **options)
    return (time.perf_counter() - start) / count
")

elapsed <- function(expression) {
  start <- Sys.time()
  force(expression)
  as.double(Sys.time() - start, units = "secs")
}

# `call` runs in a loop of `count`, as it does in the programs that are built on it.
compare <- function(label, n, call, in_python, count = 1) {
  data <- replicate(2, rnorm(n), simplify = FALSE)
  path <- tempfile()
  writeBin(unlist(data), path)
  reticulate::py_run_string(sprintf("data = np.fromfile('%s').reshape(2, -1)", path))
  # Interleaved in one interpreter, so that both see the same machine.
  times <- replicate(32, c(
    elapsed(for (i in seq_len(count)) call(data)) / count,
    reticulate::py_eval(sprintf("timed(count=%d, %s)", count, in_python))
  ))
  ms <- 1000 * apply(times[, -1], 1, median)
  rows <- format(n, big.mark = ",", scientific = FALSE)
  sprintf("| `%s` | %s | %.2f ms | %.2f ms |", label, rows, ms[1], ms[2])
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
  "| Call | n | From R | From Python |", "| --- | --- | --- | --- |",
  compare("dhsic()", 100, dhsic, "function=nmhsic.hsic, estimator='exact'", count = 100),
  compare(
    "dhsic.test(method = \"gamma\")", 100, function(data) dhsic.test(data, method = "gamma"),
    "function=nmhsic.independence_test, null='gamma'",
    count = 100
  ),
  compare("nmhsic.test()", 1e6, nmhsic.test, "function=nmhsic.independence_test"),
  "", against_dhsic()
)
writeLines(lines)
page <- readLines("docs/figures.md")
start <- match("<!-- r-overhead -->", page)
rest <- page[-seq_len(start)]
rest <- rest[match("<!-- end -->", rest):length(rest)]
writeLines(c(page[seq_len(start)], "", lines, "", rest), "docs/figures.md")
