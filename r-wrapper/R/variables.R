# From dHSIC's calling forms to named variables, and from R's types to the few that Python reads.

collect_variables <- function(X, Y, K, matrix.input) {
  if (!missing(K)) {
    if (!is.list(K) || is.data.frame(K)) fail("`K` must be a list of Gram matrices.")
    return(with_names(lapply(K, as.matrix), "K[[%d]]"))
  }
  if (missing(X)) fail("Give the variables as `X`, or their Gram matrices as `K`.")
  if (!missing(Y)) return(list(X = X, Y = Y))
  if (is.list(X)) return(with_names(as.list(X), "X[[%d]]"))
  if (!isTRUE(matrix.input) || !is.matrix(X)) {
    fail(
      "`X` must be a list or data frame of variables. For a matrix, ",
      "give `Y` too, or set matrix.input = TRUE to make each column a variable."
    )
  }
  columns <- lapply(seq_len(ncol(X)), function(j) X[, j])
  with_names(stats::setNames(columns, colnames(X)), "X[, %d]")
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

encode_variable <- function(x, name) {
  if (is.double(x) && !is.object(x)) encode_numbers(x) else encode_by_class(x, name)
}

encode_by_class <- function(x, name) {
  if (is.data.frame(x)) {
    return(stats::setNames(lapply(x, encode_variable, name), seq_along(x)))
  }
  x <- without_units(x)
  if (is.character(x) && is.matrix(x)) return(encode_variable(as.data.frame(x), name))
  if (is.factor(x) || is.character(x)) return(encode_labels(x))
  if (!is.numeric(x) && !is.logical(x)) {
    hint <- if (is.list(x)) " Give it a function of two observations as its `kernel`." else ""
    fail("Variable '", name, "' is of type ", typeof(x), ", not numbers, dates or text.", hint)
  }
  encode_numbers(x)
}

# Dates and durations become seconds.
without_units <- function(x) {
  if (inherits(x, "POSIXt")) return(as.double(as.POSIXct(x)))
  if (inherits(x, "Date")) return(86400 * as.double(x))
  if (inherits(x, "difftime")) return(as.double(x, units = "secs"))
  if (inherits(x, "integer64")) return(as.double(x - min(x, na.rm = TRUE)))
  x
}

encode_numbers <- function(x) `class<-`(list(as_doubles(x)), "nmhsic_numbers")

# Doubles go through untouched, so that Python reads them without a copy.
as_doubles <- function(x) {
  if (!is.double(x)) storage.mode(x) <- "double"
  x
}

encode_labels <- function(x) {
  levels <- if (is.factor(x)) levels(x) else unique(x[!is.na(x)])
  codes <- if (is.factor(x)) as.integer(x) else match(x, levels)
  codes[is.na(codes)] <- 0L
  structure(list(codes, make.unique(as_text(levels)), is.factor(x)), class = "nmhsic_labels")
}

# A file read in the wrong encoding leaves bytes that are not text; spell those out.
as_text <- function(x) iconv(enc2utf8(paste(x)), "UTF-8", "UTF-8", sub = "byte")

nan_policy <- function(na.rm) {
  if (!isTRUE(na.rm) && !isFALSE(na.rm)) fail("`na.rm` must be TRUE or FALSE.")
  if (na.rm) "omit" else "raise"
}
