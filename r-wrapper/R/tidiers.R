#' Results as tibbles, for broom
#'
#' `tidy()` turns a test into one row, and a map into a row for each subset. `as_tibble()` does the
#' same.
#'
#' @param x A result of [nmhsic.test()], [conditional.test()], [dependence_map()] or
#'   [select_features()].
#' @param ... Further arguments are ignored.
#' @return A tibble. A test has `statistic`, `p.value`, `parameter` (its rows) and `method`, as any
#'   `htest` does, and then `strength`, `correlation`, `shape` and `lag`. A map has the names in
#'   `column1`, `column2` and any `column3`, the strength's interval in `conf.low` and `conf.high`,
#'   `adj.p.value`, and the other columns of `as.data.frame()`.
#' @examplesIf nmhsic:::python_is_ready() && requireNamespace("broom", quietly = TRUE)
#' broom::tidy(dependence_map(swiss, time = FALSE))
#' @name nmhsic_tidiers
NULL

tidy_test <- function(x) {
  row <- as.data.frame(x)
  tibble::tibble(
    statistic = row$statistic, p.value = row$p.value, parameter = row$n, method = x$method,
    strength = as.double(row$strength), correlation = as.double(row$correlation),
    shape = as.character(row$shape), lag = as.double(row$lag)
  )
}

tidy_selection <- function(x) tibble::as_tibble(lapply(as.data.frame(x), unclass))

tidy_map <- function(x) {
  table <- as.data.frame(x)
  members <- lapply(seq_len(max(lengths(table$variables))), function(j) {
    vapply(unclass(table$variables), `[`, "", j)
  })
  names(members) <- paste0("column", seq_along(members))
  usual <- c(
    strength_low = "conf.low", strength_high = "conf.high", adjusted.p.value = "adj.p.value"
  )
  names(table) <- ifelse(names(table) %in% names(usual), usual[names(table)], names(table))
  tibble::as_tibble(c(members, table[-1]))
}

#' @rdname nmhsic_tidiers
#' @exportS3Method generics::tidy
tidy.nmhsic_test <- function(x, ...) tidy_test(x)

#' @rdname nmhsic_tidiers
#' @exportS3Method generics::tidy
tidy.nmhsic_map <- function(x, ...) tidy_map(x)

#' @rdname nmhsic_tidiers
#' @exportS3Method generics::tidy
tidy.nmhsic_selection <- function(x, ...) tidy_selection(x)

#' @rdname nmhsic_tidiers
#' @exportS3Method tibble::as_tibble
as_tibble.nmhsic_selection <- function(x, ...) tidy_selection(x)

#' @rdname nmhsic_tidiers
#' @exportS3Method tibble::as_tibble
as_tibble.nmhsic_test <- function(x, ...) tidy_test(x)

#' @rdname nmhsic_tidiers
#' @exportS3Method tibble::as_tibble
as_tibble.nmhsic_map <- function(x, ...) tidy_map(x)
