# What the dHSIC-style and the scalable functions share.

# Returns NULL for a sample too small to say anything about.
run_hsic <- function(name, variables, kernels, estimator, na.rm, options, is_random = TRUE,
                     keys = list(), are_separate = TRUE) {
  if (!is.character(estimator) || length(estimator) != 1) fail("`estimator` must be one name.")
  if (length(variables) == 0) fail("Independence needs at least two variables; got none.")
  enough <- if (name == "test" && tests_pairs(estimator, options)) 20 else Inf
  if (is.null(keys$counts) && has_too_few_rows(variables, enough)) return(NULL)
  started <- now()
  problem <- encode_problem(variables, kernels, estimator, keys, are_separate)
  if (!is.null(options$landmarks)) options$landmarks <- encode_landmarks(options$landmarks)
  if (length(keys)) options <- c(options, encode_keys(keys))
  seed <- if (is_random) draw_seed() else 0L
  settings <- list(estimator = estimator, nan_policy = nan_policy(na.rm), rng = seed)
  encoded <- now()
  result <- call_python(name, c(problem, settings, options))
  result$seconds <- c(encoded - started, now() - encoded)
  result
}

now <- function() unclass(Sys.time())

# With interactions, 20 rows are enough for any number of variables.
tests_pairs <- function(estimator, options) {
  if (!is.null(options$interactions)) return(isTRUE(options$interactions))
  flags <- options[c("pairwise", "aggregate", "redraw_landmarks")]
  estimator == "auto" && options$null == "auto" && all(vapply(flags, isFALSE, logical(1))) &&
    is.null(c(options$n_landmarks, options$landmarks))
}

kernels_for <- function(variables, has_grams, kernel, bandwidth, caller, like_dhsic) {
  if (has_grams) return(rep(list(list(name = "precomputed")), length(variables)))
  if (!like_dhsic) {
    kernel <- by_name(kernel, variables, "auto", "kernel")
    bandwidth <- by_name(bandwidth, variables, NA, "bandwidth")
  }
  choose_kernels(kernel, bandwidth, length(variables), caller, like_dhsic)
}

encode_landmarks <- function(rows) {
  if (!is.numeric(rows) || !length(rows) || anyNA(rows) || any(rows != round(rows))) {
    fail("`landmarks` must be whole row numbers.")
  }
  encode_numbers(as.vector(rows))
}

null_for <- function(method) {
  known <- c(
    "auto", "permutation", "bootstrap", "gamma", "eigenvalue", "shift", "wild-bootstrap"
  )
  if (identical(method, "spectral")) return(method)
  if (!is.character(method) || length(method) != 1 || !method %in% known) {
    fail("`method` must be one of ", quoted(known), ".")
  }
  sub("eigenvalue", "spectral", method)
}

resources <- function(...) {
  options <- list(...)
  if (!length(options)) return(options)
  known <- c("workers", "max.memory", "dtype", "progress")
  given <- if (is.null(names(options))) character(length(options)) else names(options)
  if (!all(given %in% known)) {
    fail(
      "Unknown argument '", setdiff(given, known)[1], "'. The further arguments are ",
      paste0("`", known, "`", collapse = ", "), "."
    )
  }
  stats::setNames(options, sub(".", "_", given, fixed = TRUE))
}
