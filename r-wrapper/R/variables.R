# From the calling forms to named variables whose rows pair up.

collect_variables <- function(X, Y, K, matrix.input) {
  if (!missing(K)) {
    if (!is.list(K) || is.data.frame(K)) {
      fail("`K` must be a list of Gram matrices. For three or more variables, write list(x, y, z).")
    }
    return(with_names(lapply(K, as.matrix), "K[[%d]]"))
  }
  if (missing(X)) fail("Give the variables as `X`, or their Gram matrices as `K`.")
  if (!missing(Y)) return(list(X = X, Y = Y))
  if (is.list(X)) return(with_names(as.list(X), "X[[%d]]"))
  if (!isTRUE(as_flag(matrix.input)) || !is_table(X)) {
    fail(
      "`X` must be a list or data frame of variables. For a matrix, ",
      "give `Y` too, or set matrix.input = TRUE to make each column a variable."
    )
  }
  columns <- lapply(seq_len(ncol(X)), function(j) X[, j])
  with_names(stats::setNames(columns, colnames(X)), "X[, %d]")
}

is_table <- function(x) is.list(x) || is.table(x) || length(dim(x)) == 2

# Reads a number as `if` would.
as_flag <- function(x) if (is.numeric(x)) x != 0 else x

# Rows pair by position, which is not what someone with two series of different times expects.
check_times <- function(variables) {
  series <- Filter(is_series, variables)
  if (length(series) < 2) return(invisible())
  times <- lapply(series, function(x) as.double(stats::time(with_methods(x))))
  for (m in seq_along(times)[-1]) {
    is_same <- length(times[[m]]) == length(times[[1]]) && all(abs(times[[m]] - times[[1]]) < 1e-5)
    if (!is_same) {
      fail(
        "Variables '", names(times)[1], "' and '", names(times)[m], "' have different times. ",
        "Align them with ts.intersect() or merge(), or pass as.vector() to pair them by position."
      )
    }
  }
}

with_names <- function(variables, pattern) {
  given <- names(variables)
  if (is.null(given)) return(`names<-`(variables, sprintf(pattern, seq_along(variables))))
  unnamed <- which(is.na(given) | given == "")
  given[unnamed] <- sprintf(pattern, unnamed)
  stats::setNames(variables, make.unique(as_text(given)))
}

# dHSIC answers too small a sample with a warning and a trivial result, where Python refuses it.
has_too_few_rows <- function(variables, enough) {
  needed <- min(2 * length(variables), enough)
  if (NROW(variables[[1]]) >= needed) return(FALSE)
  n <- unique(vapply(variables, NROW, numeric(1)))
  too_few <- length(variables) > 1 && length(n) == 1 && n > 0
  if (too_few) {
    caution(
      length(variables), " variables need at least ", needed, " rows; got ", n,
      ". The result is trivial."
    )
  }
  too_few
}

nan_policy <- function(na.rm) {
  if (!isTRUE(na.rm) && !isFALSE(na.rm)) fail("`na.rm` must be TRUE or FALSE.")
  if (na.rm) "omit" else "raise"
}
