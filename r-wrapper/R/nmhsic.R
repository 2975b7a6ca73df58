#' Joint independence at any sample size
#'
#' `nmhsic()` estimates the squared Hilbert-Schmidt independence criterion (HSIC), and
#' `nmhsic.test()` tests whether the variables are jointly independent. Both take time linear in
#' the number of rows once those are many. Numbers, logicals, dates, characters and factors all
#' work.
#'
#' @section What "auto" does:
#' By default `nmhsic.test()` looks for more than the HSIC of all the variables, and its p-value
#' allows for the whole search.
#'
#' * Two single columns with the default kernel get an adaptive test, which weighs the evidence for
#'   a trend, a curve, a changing spread and any other pattern.
#' * A numeric matrix and another variable are also searched for one linked pair of columns, and
#'   for one linked direction. That needs at least 50 rows, no `groups`, and the
#'   kernel `"auto"` or `"standardised"`.
#' * Three or more variables are tested in pairs, for interactions, and all at once.
#'
#' To test the HSIC alone, pass `interactions = FALSE`, or name an `estimator` or a `method`.
#'
#' The estimator is exact on up to 550 rows, or 600 for two variables. Beyond that, up to four
#' single columns usually get `"features"`. Three or four of them get it from 101 rows on, unless
#' they are permuted. Other variables stay exact while n^2 (M - 1) is at most 2,000^2, for n rows
#' and M variables, and then get features or landmarks. With `groups`, these limits on the exact
#' estimator's rows are halved.
#'
#' If you test the HSIC alone, the null is `"permutation"` on up to 2,000 rows, for over 10
#' variables, and for the exact estimator. Otherwise it is `"eigenvalue"`, and permutations take
#' over where that proves unreliable. The parts of the default test each choose their own null.
#' The result's `estimator`, `null` and `parts` say what was used.
#'
#' `nmhsic()` is exact while n^2 M is at most 200 million, unless you ask for landmarks. Beyond
#' that it uses `"nystrom"`.
#'
#' @inheritParams dhsic
#' @param X The variables: a list or data frame; the first of two; or a formula such as
#'   `~ x + y + z`, whose every term is a variable. A dot and `-` work as in `lm()`.
#'   A data frame's columns that cannot be tested, such as names and constants, are skipped with a
#'   warning, and listed in the result's `skipped`. A test also takes a `table` or `xtabs`, and a
#'   design from `survey::svydesign()`.
#' @param data With a formula, the data frame, table or design in which its terms, `subset`,
#'   `groups` and the like are looked up. It may come first, as in a pipe. Columns can also be named
#'   as in `clusters = ~psu`.
#' @param subset With a formula, the rows to use, as a condition such as `Month > 6` or by their
#'   positions or names. With `time`, a row that is left out breaks the series.
#' @param na.action With a formula, a function such as `na.omit` that deals with incomplete rows.
#'   Unlike `lm()`, the default refuses missing values, unless `na.rm` is `TRUE`.
#' @param kernel As for [dhsic()]. `"auto"` is Gaussian for numbers and dates, and discrete for
#'   characters and factors. `"standardised"` is the same after each column of a variable is
#'   divided by its spread. A named `kernel` or `bandwidth` is matched to the variables by name.
#' @param bandwidth One, or one for each variable, with `NA` for the median rule. For dates and
#'   durations it is in seconds.
#' @param method The null: `"auto"`, `"permutation"`, `"bootstrap"`, `"gamma"`, `"eigenvalue"`,
#'   `"shift"` (for stationary time series) or `"wild-bootstrap"`.
#' @param landmarks The landmark rows. A test holds them in place while it permutes the others.
#' @param groups A label for each row, or the name of a column of them, to test independence given
#'   the group. Dependence counts whether or not it has the same form in every group.
#' @param time For rows in a series: their times, the name of a column that holds them, or `TRUE`
#'   if they are consecutive steps or come from a `ts` or `zoo` object. The test is then of the
#'   innovations, which are what is new in each series beyond its own past, trend and seasons. A gap
#'   or a missing value breaks the series. By default the rows are taken as independent, with a
#'   warning if their order could explain a finding. `FALSE` skips that check.
#' @param lags With `time`, the most steps by which one series may lead another. The default is 5,
#'   or fewer for short series, and 0 tests the same step only.
#' @param clusters A label for each row, or the name of a column of them, where the clusters are
#'   independent but the rows in one need not be. At least 8 are needed. Two crossed columns, such
#'   as firm and year, cluster both ways. With `time`, each cluster is a series of its own. `time`
#'   and `clusters` have a test of their own, so they cannot be combined with an `estimator` or a
#'   `method`.
#' @param weights,strata A survey's sampling weights and its strata, or the names of those columns.
#'   The hypothesis is then about the population. The labels in `clusters` count within their
#'   stratum, and rows outside the `subset` stay in the design.
#' @param counts How many identical rows each row stands for, or the name of that column. The result
#'   is that of the repeated rows.
#' @param aggregate Whether to test at several bandwidths, with one valid p-value; or the factors
#'   by which to multiply the bandwidths, as a vector or a list with one factor per variable in
#'   each element.
#' @param redraw.landmarks Whether `"nystrom"` draws new landmarks for every permutation, as in
#'   the paper. That is much slower, and usually less powerful.
#' @param interactions Whether to test pairs and triples too, with one valid p-value. The plain
#'   test of all variables at once loses power as they are added, so this is the default,
#'   unless you name an estimator, a method, landmarks, `aggregate` or `pairwise`. `FALSE`
#'   always gives the plain test, of two variables too.
#' @return `nmhsic()` returns a number. `nmhsic.test()` returns an `htest`, which has `print()`,
#'   `plot()`, [summary()][nmhsic_summary] and `as.data.frame()` methods. Its further fields are
#'   `crit.value`, `log.p.value`, `alpha`, `bandwidth`, `kernel`, `estimator`, `null`,
#'   `n.landmarks`, `n.dropped`, `resamples` and, for a pairwise test, `comparisons`. These are
#'   present only where they apply:
#'
#'   * `parts` is a data frame with a row for each kind of dependence that was searched, the
#'     strongest first. Each row has its strongest `variables`, and a `p.value` that allows for all
#'     the parts. `crit.value` is `-Inf` where the test rejects on other evidence than the
#'     statistic.
#'   * `parts$columns` says which columns of the two variables are linked. It gives a data frame's
#'     by name, and a matrix's by position, as text. The part `"columns"` names one column of each.
#'     The part `"direction"` compares two weighted sums of columns, and names up to three columns
#'     that correlate most with each sum. A variable with a single column has an empty vector.
#'   * `correlation` is Spearman's correlation of two numbers or ordered factors. If the test
#'     rejects, they also have a `shape`, as in [dependence_map()].
#'   * `strength` is that of two variables, from 0 to 1 as in [dependence_map()].
#'   * `lags` is the number of steps that were searched with `time`. `lag` gives the steps by which
#'     the first variable of the strongest pair leads the second, and is negative if it trails.
#'     It is `NA` if no pair stands out.
#'   * `n.clusters` is the number of clusters.
#'   * `n.effective` and `design.df` are a survey's effective rows and its degrees of freedom.
#'   * `skipped` names the columns that could not be tested, with the reasons.
#'   * `is.bound` is `TRUE` where the p-value is an upper bound.
#' @references Kalinke, F. and Szabo, Z. (2023). Nystroem M-Hilbert-Schmidt independence
#'   criterion. Conference on Uncertainty in Artificial Intelligence.
#'
#'   For clusters: Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using
#'   generalized linear models. Biometrika 73, 13-22.
#'
#'   For surveys: Cochran, W. G. (1977). Sampling Techniques, third edition. Wiley.
#' @examplesIf nmhsic:::python_is_ready()
#' set.seed(1)
#' result <- nmhsic.test(iris[c("Sepal.Width", "Species")])
#' result
#' plot(result)
#' nmhsic.test(~ mpg + wt, data = mtcars, groups = cyl)
#' nmhsic.test(~ Ozone + Wind, data = airquality, subset = Month > 6, na.action = na.omit)
#' nmhsic(iris$Sepal.Width, iris$Species)
#'
#' # Which measurement of the sepals is linked to which of the petals?
#' flowers <- iris[iris$Species == "versicolor", ]
#' linked <- nmhsic.test(flowers[1:2], flowers[3:4])
#' linked
#' unlist(linked$parts$columns[linked$parts$part == "columns"])
#'
#' # An indicator leads the sales by three steps.
#' nmhsic.test(BJsales.lead, BJsales, time = TRUE, lags = 4)$lag
#'
#' # Each chick was weighed many times, so only whole chicks are independent.
#' nmhsic.test(~ weight + Diet, data = ChickWeight, clusters = Chick)
#'
#' nmhsic.test(~ Hair + Eye, data = HairEyeColor)
#' @export
nmhsic <- function(X, Y, K, kernel = "auto", bandwidth = NULL, matrix.input = FALSE,
                   estimator = "auto", n.landmarks = NULL, device = "cpu", na.rm = FALSE,
                   landmarks = NULL, ..., data = NULL, subset = NULL, na.action = NULL) {
  if (!missing(Y) && inherits(Y, "formula")) list2env(list(X = Y, Y = X), environment()) # a pipe
  variables <- if (takes_formula(X, data, substitute(subset), na.action)) {
    if (!missing(Y)) data <- Y
    read_formula(without_bar(X), data, list(), substitute(subset), na.action, parent.frame())[[1]]
  } else {
    collect_variables(X, Y, K, matrix.input)
  }
  kernels <- kernels_for(
    variables, !missing(K), kernel, bandwidth, parent.frame(),
    like_dhsic = FALSE
  )
  options <- list(n_landmarks = n.landmarks, landmarks = landmarks, device = device)
  result <- run_hsic(
    "hsic", variables, kernels, estimator, na.rm, c(options, resources(...)),
    are_separate = are_separate(X, Y, K)
  )
  if (is.null(result)) 0 else result$value
}

#' @rdname nmhsic
#' @export
nmhsic.test <- function(X, Y, K, alpha = 0.05, method = "auto", kernel = "auto", B = 999,
                        pairwise = FALSE, bandwidth = NULL, matrix.input = FALSE,
                        estimator = "auto", n.landmarks = NULL, device = "cpu", na.rm = FALSE,
                        landmarks = NULL, groups = NULL, aggregate = FALSE,
                        redraw.landmarks = FALSE, interactions = NULL, ..., data = NULL,
                        subset = NULL, na.action = NULL, time = NULL, lags = NULL,
                        clusters = NULL, weights = NULL, strata = NULL, counts = NULL) {
  if (!missing(Y) && inherits(Y, "formula")) list2env(list(X = Y, Y = X), environment()) # a pipe
  is_formula <- takes_formula(X, data, substitute(subset), na.action)
  inputs <- if (is_formula) {
    if (!missing(Y)) data <- Y
    keys <- spelled_keys()
    read_formula(without_bar(X), data, keys, substitute(subset), na.action, parent.frame())
  } else {
    read_arguments(X, Y, K, matrix.input, mget(key_names))
  }
  variables <- inputs$variables
  kernels <- kernels_for(
    variables, !missing(K), kernel, bandwidth, parent.frame(),
    like_dhsic = FALSE
  )
  options <- list(
    alpha = alpha, null = null_for(method), n_resamples = B, pairwise = pairwise,
    n_landmarks = n.landmarks, landmarks = landmarks, device = device, lags = lags,
    aggregate = if (is.logical(aggregate)) aggregate else unname(as.list(aggregate)),
    redraw_landmarks = redraw.landmarks, interactions = interactions
  )
  options <- c(options, resources(...))
  result <- run_hsic(
    "test", variables, kernels, estimator, na.rm, options,
    keys = inputs$keys, are_separate = are_separate(X, Y, K)
  )
  if (is.null(result)) result <- trivial_test(variables, alpha)
  result$n_dropped <- sum(result$n_dropped, inputs$n_dropped)
  if (is_formula) return(check_response(X, as_htest(result)))
  if (any(missing(Y), !missing(K))) return(as_htest(result))
  spelled <- vapply(list(substitute(X), substitute(Y)), deparse, "", nlines = 1)
  as_htest(result, paste(spelled, collapse = " and "))
}

# Only a lone table has columns that the keys can name.
read_arguments <- function(X, Y, K, matrix.input, keys) {
  if (missing(Y) && missing(K) && !missing(X) && !isTRUE(as_flag(matrix.input))) {
    return(read_keys(function(x) collect_variables(x, matrix.input = FALSE), keys, X))
  }
  collected <- collect_variables(X, Y, K, matrix.input)
  read_keys(function(x) collected, keys, if (!missing(X) && is_series(X)) X)
}

# Says whether the variables were passed one by one, so that none of them may be skipped.
are_separate <- function(X, Y, K) {
  !missing(K) || !(is_whole_table(X) && (missing(Y) || inherits(X, "formula")))
}

without_bar <- function(formula) {
  if (has_bar(formula)) fail("For a formula with `|`, use conditional.test().")
  formula
}

trivial_test <- function(variables, alpha) {
  list(
    statistic = 0, critical_value = Inf, pvalue = 1, log_pvalue = 0, alpha = alpha,
    n = NROW(variables[[1]]), n_dropped = 0, names = names(variables),
    method = "too few rows", seconds = c(0, 0)
  )
}

# Python calls the eigenvalue null "spectral".
r_words <- function(text) sub("spectral", "eigenvalue", text)

as_htest <- function(result, data.name = paste(result$names, collapse = ", ")) {
  given <- result[["given"]]
  if (length(given)) data.name <- paste(data.name, "given", paste(given, collapse = ", "))
  if (result$n_dropped > 0) {
    data.name <- paste0(data.name, " (", result$n_dropped, " rows with missing values dropped)")
  }
  variant <- if (length(result$comparisons)) "; pairwise" else ""
  test <- list(
    statistic = c("n * HSIC" = result$statistic),
    parameter = c(n = as.integer(result[["n"]])),
    p.value = result$pvalue,
    method = paste0(result$title, " (", r_words(result$method), variant, ")"),
    data.name = data.name,
    crit.value = result$critical_value,
    log.p.value = result$log_pvalue,
    alpha = result$alpha,
    bandwidth = if (length(result$bandwidths)) stats::setNames(result$bandwidths, result$names),
    kernel = result$kernels,
    estimator = result$estimator,
    null = r_words(result$null),
    n.landmarks = result$n_landmarks,
    n.dropped = result$n_dropped,
    resamples = result$resamples,
    comparisons = lapply(result$comparisons, as_htest)
  )
  if (length(result$parts)) test$parts <- parts_table(result$parts)
  if (length(given)) test$given <- given
  test$correlation <- result[["correlation"]]
  test$shape <- result[["shape"]]
  test$skipped <- unlist(result[["skipped"]])
  test$strength <- result[["strength"]]
  test$refinement <- result[["refinement"]]
  test$lags <- result[["lags"]]
  # An absent `lag` would be read as `lags`, by partial matching.
  if (!is.null(result[["lags"]])) test[["lag"]] <- c(result[["lag"]], NA)[1]
  test$n.clusters <- result[["n_clusters"]]
  test$n.effective <- result[["n_effective"]]
  test$design.df <- result[["design_dof"]]
  if (isTRUE(result$is_bound)) test$is.bound <- TRUE
  # Or print() would take `estimator` for `estimate`, by partial matching.
  test["estimate"] <- list(NULL)
  structure(
    test,
    law = result$law, summary = if (length(result$parts)) result$summary,
    class = c("nmhsic_test", "htest")
  )
}

parts_table <- function(parts) {
  column <- function(name) sapply(parts, `[[`, name)
  table <- data.frame(part = column("part"))
  table$variables <- as_subsets(lapply(parts, function(part) as.character(part$variables)))
  table$p.value <- column("pvalue")
  table$log.p.value <- column("log_pvalue")
  table$null <- r_words(column("null"))
  table$is.bound <- column("is_bound")
  columns <- lapply(parts, function(part) lapply(part[["columns"]], as.character))
  if (any(lengths(columns))) table$columns <- I(columns)
  table
}

#' @export
print.nmhsic_test <- function(x, ...) {
  NextMethod()
  if (!is.null(attr(x, "summary"))) writeLines(c(attr(x, "summary"), ""))
  invisible(x)
}
