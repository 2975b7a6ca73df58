#' Independence given other variables
#'
#' Tests whether two or more variables are jointly independent given some others, in time linear
#' in the number of rows. With nothing given it is [nmhsic.test()], and with only categories it is
#' that test with `groups`.
#'
#' It assumes that the variables' distributions change smoothly with the given numbers, so that
#' regressions can follow them. No test can do without some such assumption. It warns where the
#' rows are too few for that, or a much finer fit leaves a rejection in doubt.
#'
#' @param x The first variable; or a list or data frame of all the tested variables; or a formula
#'   such as `y ~ x | z1 + z2`. Every term before the bar is a tested variable.
#' @param y The second variable.
#' @param given A vector, a matrix or a data frame with columns of any type; or the names of some
#'   columns of `x`.
#' @param data,subset,na.action,time,clusters As for [nmhsic.test()]. With `time`, the recent past
#'   of every variable is given too.
#' @param weights,strata,counts As for [nmhsic.test()].
#' @param groups A label for each row, or the name of such a column. It is one more given column,
#'   and always a category.
#' @param lags With `time`, each variable is also tested against the later values of the others, up
#'   to this many steps on. That is a nonlinear test of Granger causality. The default is 2, or
#'   fewer for short series.
#' @param refine Whether to check a rejection against a much finer fit. What the smooth regressions
#'   miss in both variables looks like dependence, but vanishes under the finer fit, whose p-value
#'   is then reported. `FALSE` is quicker, but can be fooled by rough effects of `given`.
#' @param B The number of permutations, where nothing or only categories are given.
#' @param alpha,na.rm As for [dhsic.test()].
#' @param kernel,bandwidth As for [nmhsic.test()], for the tested variables. One with a kernel of
#'   your choice is used as it is, without its mean taken off first.
#' @param ... `workers`, `max.memory` and `progress`, as for [dhsic()].
#' @return An `htest` as from [nmhsic.test()], whose further field `given` names the given columns.
#'   Two variables also get their partial `strength`, from 0 to 1 as in [dependence_map()].
#'
#'   If a rejection was checked against the finer fit, `refinement` is a list. Its `smooth` and
#'   `fine` are the two fits' correlations of the features that carried the finding, and
#'   `smooth_pvalue` is the p-value before the check. The `verdict` says that the finding
#'   `"stands"`, `"shrinks"`, `"melts away"` or `"is in doubt"`.
#' @seealso [pcalg_test()] for causal searches.
#' @examplesIf nmhsic:::python_is_ready()
#' set.seed(1)
#' result <- conditional.test(Ozone ~ Wind | Temp, data = airquality, na.rm = TRUE)
#' result
#' result$refinement$verdict
#' conditional.test(iris$Sepal.Width, iris$Petal.Width, given = iris$Species)
#'
#' # Does the indicator foretell the sales, beyond what their own past does?
#' conditional.test(BJsales.lead, BJsales, time = TRUE, lags = 3)
#' @export
conditional.test <- function(x, y, given = NULL, data = NULL, alpha = 0.05, kernel = "auto",
                             bandwidth = NULL, B = 999, na.rm = FALSE, ..., subset = NULL,
                             na.action = NULL, time = NULL, lags = NULL, clusters = NULL,
                             refine = TRUE, groups = NULL, weights = NULL, strata = NULL,
                             counts = NULL) {
  spelled <- vapply(list(substitute(x), substitute(y), substitute(given)), deparse, "", nlines = 1)
  if (!missing(y) && inherits(y, "formula")) list2env(list(x = y, y = x), environment()) # a pipe
  inputs <- if (takes_formula(x, data, substitute(subset), na.action)) {
    if (!is.null(given)) fail("With a formula, name the given variables after `|`.")
    if (!missing(y)) data <- y
    keys <- spelled_keys()
    read_formula(x, data, keys, substitute(subset), na.action, parent.frame())
  } else {
    keys <- mget(c("given", key_names))
    if (missing(y)) {
      read_keys(listed_variables, keys, x)
    } else {
      read_keys(function(table) with_names(stats::setNames(list(x, y), spelled[1:2]), ""), keys)
    }
  }
  keys <- with_given_columns(inputs$keys, spelled[3])
  variables <- with_names(inputs$variables, "x%d")
  kernels <- kernels_for(variables, FALSE, kernel, bandwidth, parent.frame(), like_dhsic = FALSE)
  options <- list(
    alpha = alpha, n_resamples = B, nan_policy = nan_policy(na.rm), lags = lags,
    refine = refine, rng = draw_seed()
  )
  problem <- encode_problem(variables, kernels, "features", key_columns(keys), are_separate(x, y))
  result <- call_python("conditional_test", c(problem, encode_keys(keys), options, resources(...)))
  result$n_dropped <- sum(result$n_dropped, inputs$n_dropped)
  check_response(x, as_htest(result))
}

listed_variables <- function(x) {
  if (!is.list(x)) fail("Give `y` too, or make `x` a list, a data frame or a formula.")
  with_names(as.list(x), "x[[%d]]")
}

# A single given variable is named as the caller spelled it.
with_given_columns <- function(keys, spelled) {
  if (is.null(given <- keys$given)) return(keys)
  if (!is.list(given) || is_date(given)) given <- stats::setNames(list(given), spelled)
  keys$given <- with_names(as.list(given), "given[[%d]]")
  keys
}

#' The conditional test for pcalg's searches
#'
#' `pcalg_test` is an `indepTest` for `pcalg::pc()`, `fci()` and `skeleton()`, and
#' `pcalg_suffstat()` makes its `suffStat`. The tests of a search share each column's features and
#' their recent regressions.
#'
#' @param data A data frame with columns of any type, or a matrix.
#' @param B,na.rm,refine,... As for [conditional.test()]. `na.rm` drops the incomplete rows test by
#'   test.
#' @param x,y,S The positions of the two tested columns, and of the given ones.
#' @param suffStat The value of `pcalg_suffstat()`.
#' @return `pcalg_test()` returns a p-value. Where too few rows are complete, it warns and returns
#'   `NA`, on which pcalg acts as its argument `NAdelete` says.
#' @examplesIf nmhsic:::python_is_ready()
#' statistics <- pcalg_suffstat(iris)
#' pcalg_test(1, 2, c(3, 5), statistics)
#' # pcalg::pc(statistics, pcalg_test, alpha = 0.01, labels = names(iris))
#' @export
pcalg_suffstat <- function(data, B = 999, na.rm = FALSE, ..., refine = TRUE) {
  if (!is_table(data)) fail("`data` must be a data frame or a matrix.")
  variables <- collect_variables(data, matrix.input = TRUE)
  table <- c(
    list(
      table = encode_table(variables), refine = refine,
      n_resamples = B, nan_policy = nan_policy(na.rm), rng = draw_seed()
    ),
    resources(...)
  )
  key <- call_python("open_table", table)
  structure(list(table = table, key = key), class = "nmhsic_suffstat")
}

#' @rdname pcalg_suffstat
#' @export
pcalg_test <- function(x, y, S, suffStat) {
  if (!inherits(suffStat, "nmhsic_suffstat")) fail("`suffStat` must come from pcalg_suffstat().")
  question <- list(key = suffStat$key, positions = as.list(unname(c(x, y, S))))
  p.value <- call_python("test_columns", question)
  if (is.null(p.value)) { # Python has forgotten the table, or this is another process.
    call_python("open_table", c(suffStat$table, key = suffStat$key))
    p.value <- call_python("test_columns", question)
  }
  if (is.nan(p.value)) NA_real_ else p.value
}
