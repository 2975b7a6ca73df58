#' The columns that matter for a target
#'
#' Chooses columns one at a time, by what each adds to those before it. It finds curves and
#' interactions, leaves out copies, and stops when no further column is significant. Columns may be
#' of any type. Gaps need no imputation, and being missing counts as information.
#'
#' The first choice is a valid test at the level `alpha`. Later p-values allow for the number of
#' columns that were searched, but have no exact guarantee. To estimate how well a model predicts,
#' select on its training rows alone.
#'
#' @param x A formula such as `y ~ .` or `y ~ . | age`, in which the variables after a `|` are
#'   `given`; or a data frame or a matrix, which may also come before a formula.
#' @param data With a formula, the data frame or survey design that holds its terms.
#' @param target Without a formula, the target: a vector, a matrix, a data frame, or the names of
#'   columns. Whole numbers with at most 30 values are classes.
#' @param alpha The level at which the search stops.
#' @param n.features Choose just so many columns instead, whether or not they are significant.
#' @param given Columns that are known anyway, or their names. The chosen ones must add to them.
#' @param time,clusters,weights,strata,subset As for [nmhsic.test()]. With `time`, the innovations
#'   of each column are compared with those of the target, at the same step.
#' @param na.rm Whether to drop the rows that lack the target or a given column; otherwise they are
#'   refused.
#' @param ... `workers`, `max.memory` and `progress`, as for [dhsic()].
#' @return An object with `print()` and `plot()` methods, whose field `features` names the chosen
#'   columns in their order. `as.data.frame()` and [tidy()][nmhsic_tidiers] give a row for each. It
#'   has the share of the target that the column `added`, the `p.value` with which it came in, its
#'   `partners` in interactions, and the unchosen columns that it `stands.in.for`.
#' @references Efroymson, M. A. (1960). Multiple regression analysis. In Mathematical Methods for
#'   Digital Computers, 191-203. Wiley.
#' @examplesIf nmhsic:::python_is_ready()
#' set.seed(1)
#' found <- select_features(Ozone ~ ., airquality, na.rm = TRUE)
#' found
#' plot(found)
#' lm(reformulate(found$features, "Ozone"), airquality)
#' @export
select_features <- function(x, data = NULL, target = NULL, alpha = 0.05, n.features = NULL,
                            given = NULL, time = NULL, clusters = NULL, weights = NULL,
                            strata = NULL, subset = NULL, na.rm = FALSE, ...) {
  if (inherits(data, "formula")) list2env(list(x = data, data = x), environment()) # a pipe
  names <- c("given", "time", "clusters", "weights", "strata")
  if (inherits(x, "formula")) {
    if (length(x) < 3 || !is.null(target)) fail("Put the target before the `~`, as in y ~ .")
    inputs <- read_formula(x, data, spelled_keys(names), substitute(subset), NULL, parent.frame())
    target <- inputs$variables[1]
    inputs$variables <- inputs$variables[-1]
  } else {
    takes_formula(x, NULL, substitute(subset))
    if (!is_table(x)) fail("`x` must be a formula, a data frame or a matrix.")
    keys <- c(mget(names), list(target = if (is.null(target)) data else target))
    inputs <- read_keys(function(table) collect_variables(table, matrix.input = TRUE), keys, x)
    if (is.null(target <- inputs$keys$target)) fail("Name the `target`, or use a formula.")
    if (!is.list(target) || is_date(target)) target <- list(y = target)
  }
  if (!is.null(inputs$keys$counts)) fail("A selection takes rows, and not a table of counts.")
  keys <- with_given_columns(inputs$keys[names(inputs$keys) != "target"], "given")
  problem <- list(
    variables = encode_table(inputs$variables, encode_column), target = encode_table(target),
    alpha = alpha, n_features = n.features, nan_policy = nan_policy(na.rm), rng = draw_seed()
  )
  as_selection(call_python("select_features", c(problem, encode_keys(keys), resources(...))), alpha)
}

as_selection <- function(result, alpha) {
  table <- data.frame(
    feature = as.character(result$feature), added = result$added, p.value = result$pvalue,
    log.p.value = result$log_pvalue
  )
  table$partners <- as_subsets(lapply(result$partners, as.character))
  table$stands.in.for <- as_subsets(lapply(result$stands_in_for, as.character))
  structure(
    list(features = table$feature, n = result$n, skipped = unlist(result$skipped), alpha = alpha),
    table = table, report = result$report, class = "nmhsic_selection"
  )
}

#' @export
print.nmhsic_selection <- function(x, ...) {
  writeLines(attr(x, "report"))
  invisible(x)
}

#' @export
as.data.frame.nmhsic_selection <- function(x, ...) attr(x, "table")

#' @export
plot.nmhsic_selection <- function(x, main = paste("Grey: not significant at level", x$alpha), ...) {
  table <- utils::head(as.data.frame(x), 30)
  if (!nrow(table)) fail("No column was chosen, so there is nothing to draw.")
  labels <- rev(shortened(table$feature))
  margins <- graphics::par(mai = c(1, label_inches(labels, 0.8), 0.6, 0.2))
  on.exit(graphics::par(margins))
  draw(graphics::barplot, list(
    rev(table$added),
    offset = rev(cumsum(table$added) - table$added), names.arg = labels, horiz = TRUE, las = 1,
    col = rev(ifelse(table$p.value <= x$alpha, fill_colour, "#c8c8c8")), border = NA,
    cex.names = 0.8, xlab = "share of the target explained", main = main
  ), ...)
  invisible(x)
}
