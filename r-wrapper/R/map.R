#' Which variables are dependent, how strongly, and in what shape
#'
#' Gives every pair of columns a strength between 0 and 1, a p-value and an adjusted p-value, for
#' any kind of dependence and any type of column. Constant columns and identifiers are skipped and
#' listed.
#'
#' @param data A data frame, a matrix, or a list whose elements may have several columns each.
#'   A `table`, or a design from `survey::svydesign()`, brings its own counts or weights.
#'   A formula may come before it, as in `dependence_map(~ . - id, data = table)`. A variable on the
#'   formula's left is the `target`, and those after a `|` are `given`.
#' @param given Covariates for which every pair is adjusted, as in [conditional.test()]. Pass the
#'   names of some columns, a vector, a matrix or a data frame. The strengths and correlations are
#'   then partial ones.
#' @param refine With `given`, whether to check the significant pairs against a much finer fit, as
#'   in [conditional.test()].
#' @param order 2, or 3 to add the three-way interactions.
#' @param target The name or position of a column. Only the subsets that hold it are tested.
#' @param top Keep only so many pairs, those of the greatest strength. The table may then have any
#'   number of columns. The adjusted p-values allow for all pairs, and the result's `names` are
#'   those of the pairs kept.
#' @param correction `"holm"` bounds the chance of any false finding, and `"bh"` (or `"BH"`) the
#'   expected share of them.
#' @param alpha The level, for the report and the picture. The intervals are at `1 - alpha`.
#' @param B The most permutations for a subset whose large-sample null is unreliable.
#' @param na.rm Whether each subset uses its own complete rows; otherwise missing values are
#'   refused.
#' @param groups,kernel,bandwidth As for [nmhsic.test()], but without kernel functions.
#' @param subset,na.action With a formula, the rows to use, and a function such as `na.omit`. That
#'   drops an incomplete row from every pair, whereas `na.rm` drops it only where it must.
#' @param time,lags,clusters As for [nmhsic.test()]. With `time`, each pair is tested at every lag
#'   up to `lags`, and its strength and shape describe the two series' innovations at the strongest
#'   lag. With `given` too, the default for `lags` is 2.
#' @param weights,strata,counts As for [nmhsic.test()]. With `weights`, the strengths and the
#'   correlations are those of the population.
#' @param ... `workers`, `max.memory` and `progress`, as for [dhsic()].
#' @return An object with `print()`, `plot()` and [summary()][nmhsic_summary] methods, and the
#'   fields `names`, `skipped`, `target` and `alpha`.
#'
#'   `as.data.frame()` gives a row for each subset, the significant and
#'   strongest first, with `variables` (a list of names), `strength`, `p.value`,
#'   `adjusted.p.value`, `n`, `log.p.value`, `statistic`, `correlation` (Spearman's), `shape`
#'   (`"rising"`, `"falling"`, `"curved"`, `"spread"`, `"other"`, or `"within"` if it shows only
#'   within clusters), and the strength's confidence
#'   interval from `strength_low` to `strength_high`. Only numbers and ordered factors have a
#'   correlation, and only their significant pairs have a shape. With `time`, `lag` gives the steps
#'   by which the first variable leads the second, and is negative if it trails. Without `time` or
#'   `clusters`, a significant pair is `suspect` if the order of the rows could explain it. With
#'   `given`, so is one that the finer fit leaves in doubt. `is.bound` marks a p-value that is only
#'   an upper bound, because it lies beyond the reach of the permutations.
#'
#'   `as.matrix(x, values = "strength")` gives one of those for the pairs, as a square matrix.
#'   `plot(x)` puts related columns together, unless you pass `reorder = FALSE`.
#'   [plot_pair()] shows where one pair departs from independence.
#' @references Kallenberg, W. C. M. and Ledwina, T. (1999). Data-driven rank tests for independence.
#'   Journal of the American Statistical Association 94, 285-301.
#'
#'   Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal
#'   of Statistics 6, 65-70.
#' @examplesIf nmhsic:::python_is_ready()
#' set.seed(1)
#' found <- dependence_map(airquality, na.rm = TRUE)
#' found
#' plot(found)
#' round(as.matrix(found), 2)
#'
#' # What is related to the number of stations that report a deep quake, given its magnitude?
#' dependence_map(stations ~ depth + lat | mag, data = quakes, subset = depth > 300)
#' dependence_map(quakes[c("depth", "mag", "stations")], given = "mag")
#'
#' # Which series leads which?
#' dependence_map(cbind(BJsales.lead, BJsales), time = TRUE)
#' @export
dependence_map <- function(data, order = 2, target = NULL, correction = "holm", alpha = 0.05,
                           groups = NULL, kernel = "auto", bandwidth = NULL, B = 9999,
                           na.rm = FALSE, ..., subset = NULL, na.action = NULL, time = NULL,
                           lags = NULL, clusters = NULL, given = NULL, refine = TRUE,
                           top = NULL, weights = NULL, strata = NULL, counts = NULL) {
  formula <- take_formula(environment(), formals())
  inputs <- if (takes_formula(formula, NULL, substitute(subset), na.action)) {
    keys <- spelled_keys(c(key_names, "given"))
    read_formula(formula, data, keys, substitute(subset), na.action, parent.frame())
  } else {
    if (!is_table(data)) fail("`data` must be a data frame, a matrix, a list or a formula.")
    collect <- function(table) collect_variables(table, matrix.input = TRUE)
    if (is.numeric(target)) target <- target_name(target, collect(unpack(data)$data))
    read_keys(collect, mget(c(key_names, "given")), data)
  }
  variables <- inputs$variables
  keys <- with_given_columns(inputs$keys, deparse(substitute(given), nlines = 1))
  if (length(formula) == 3 && is.null(target)) target <- 1
  target <- target_name(target, variables)
  kernels <- kernels_for(variables, FALSE, kernel, bandwidth, parent.frame(), like_dhsic = FALSE)
  if (any(vapply(kernels, function(kernel) kernel$name == "function", logical(1)))) {
    fail("`dependence_map` takes no kernel functions. Use nmhsic.test().")
  }
  options <- list(
    order = order, target = target, correction = tolower(correction), alpha = alpha, lags = lags,
    n_resamples = B, nan_policy = nan_policy(na.rm), refine = refine, top = top, rng = draw_seed()
  )
  problem <- encode_problem(variables, kernels, "auto", key_columns(keys), are_separate = FALSE)
  is_date <- function(x) inherits(x, c("Date", "POSIXct")) && !any(is.infinite(x))
  options$dates <- as.list(names(problem$variables)[vapply(variables, is_date, TRUE)])
  options <- c(options, encode_keys(keys), resources(...))
  result <- call_python("dependence_map", c(problem, options))
  structure(
    list(names = result$names, skipped = unlist(result$skipped), target = target, alpha = alpha),
    table = map_table(result), members = result$members, order = result$order,
    report = result$report, given = result$given, pickled = result$pickled, class = "nmhsic_map"
  )
}

# The table comes first, so in f(~ a + b, data = d) the formula lands in the first argument that is
# not named, and in f(~ a + b, d) so does the table. Those arguments get their defaults back.
take_formula <- function(arguments, defaults) {
  take <- function(is_wanted) {
    for (name in c("order", "target", "correction", "alpha")) {
      if (is_wanted(value <- arguments[[name]])) {
        assign(name, defaults[[name]], arguments)
        return(value)
      }
    }
  }
  if (!inherits(formula <- arguments$data, "formula")) {
    return(take(function(x) inherits(x, "formula")))
  }
  assign("data", take(is_table), arguments)
  formula
}

target_name <- function(target, variables) {
  if (is.null(target)) return(NULL)
  if (length(target) != 1) fail("`target` must be the name or position of one column.")
  is_position <- is.numeric(target) && target %in% seq_along(variables)
  if (is_position) names(variables)[target] else as_text(target)
}

map_table <- function(result) {
  table <- as.data.frame(result$table)
  table[is.na(table)] <- NA
  names(table) <- sub("pvalue", "p.value", sub("_pvalue", ".pvalue", names(table)))
  table$n <- as.integer(table$n)
  names(table) <- sub("is_bound", "is.bound", names(table))
  for (flag in c("suspect", "is.bound")) table[[flag]] <- as.logical(table[[flag]])
  table$shape <- result$shapes[table$shape + 1]
  members <- lapply(seq_len(nrow(table)), function(i) result$names[result$members[i, ]])
  table$variables <- as_subsets(members)
  table[c(ncol(table), seq_len(ncol(table) - 1))]
}

#' @export
print.nmhsic_map <- function(x, ...) {
  writeLines(attr(x, "report"))
  invisible(x)
}

#' @rdname nmhsic_summary
#' @export
as.data.frame.nmhsic_map <- function(x, ...) attr(x, "table")

#' @export
as.matrix.nmhsic_map <- function(x, values = "strength", ...) {
  table <- attr(x, "table")
  if (length(values) != 1 || !values %in% names(table)[-1]) {
    fail("`values` must be one of ", quoted(names(table)[-1]), ".")
  }
  is_pair <- attr(x, "members")[, 3] == 0
  pairs <- attr(x, "members")[is_pair, 1:2, drop = FALSE]
  square <- matrix(NA_real_, length(x$names), length(x$names), dimnames = list(x$names, x$names))
  square[pairs] <- square[pairs[, 2:1, drop = FALSE]] <- table[[values]][is_pair]
  if (values == "lag") square[pairs[, 2:1, drop = FALSE]] <- -square[pairs]
  if (values %in% c("strength", "correlation")) diag(square) <- 1
  square
}
