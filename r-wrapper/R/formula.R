# Variables named by a formula.

takes_formula <- function(X, data, subset, na.action = NULL) {
  if (!missing(X) && inherits(X, "formula")) return(TRUE)
  if (!is.null(data) || !is.null(subset) || !is.null(na.action)) {
    fail("`data`, `subset` and `na.action` need a formula, such as ~ x + y.")
  }
  FALSE
}

# Returns the `variables` before any bar and the `keys`, among which are the variables after it.
# `keys` and `subset` come as expressions, to be looked up in the data and then in `caller`.
read_formula <- function(formula, data, keys, subset, na.action, caller) {
  unpacked <- unpack(data)
  data <- unpacked$data
  series <- if (is_series(data)) list(data)
  if (is.matrix(data) || length(series)) data <- as.data.frame(data)
  symbols <- vapply(Filter(is.name, keys), as.character, "")
  found <- take_named(as.list(data), lapply(keys, eval, data, caller))
  taken <- c(symbols, unpacked$taken, setdiff(names(data), names(found$variables)))
  sides <- formula_sides(formula, data, taken)
  keys <- found$keys
  if (!is.null(sides$given)) {
    if (!is.null(keys$given)) fail("With a formula, name the given variables after `|`.")
    keys$given <- sides$given
  }
  inputs <- with_times(list(variables = sides$tested, keys = with_own_keys(keys, unpacked)), series)
  rows <- eval(subset, data, caller)
  if (is.character(rows)) rows <- match(rows, row.names(data))
  if (!is.null(rows)) inputs <- keep_rows(inputs, if (is.logical(rows)) which(rows) else rows)
  if (is.null(na.action)) inputs else after_na_action(inputs, match.fun(na.action))
}

# Says whether the variables came as a whole table, and not one by one.
is_whole_table <- function(X) {
  if (inherits(X, "formula")) "." %in% all.vars(X) else length(dim(X)) == 2 || is.table(X)
}

is_bar <- function(x) is.call(x) && identical(x[[1]], as.name("|"))

has_bar <- function(formula) is_bar(formula[[length(formula)]])

# Splits `y ~ x | z` into the `tested` and the `given` variables. A dot stands for the columns that
# are neither `taken` nor on the other side of the bar.
formula_sides <- function(formula, data, taken) {
  if (!has_bar(formula)) return(list(tested = formula_terms(formula, data, taken)))
  sides <- formula[[length(formula)]]
  if (is_bar(sides[[2]])) fail("A formula takes one `|`. Join the given variables with `+`.")
  formula[[length(formula)]] <- sides[[2]]
  right <- stats::as.formula(call("~", sides[[3]]), environment(formula))
  tested <- formula_terms(formula, data, c(taken, all.vars(right)))
  given <- formula_terms(right, data, c(taken, all.vars(formula)))
  if (length(both <- intersect(names(tested), names(given)))) {
    fail("Variable '", both[1], "' is both tested and given.")
  }
  list(tested = tested, given = given)
}

# Every variable in a term counts, unless `-` removes the term. Rows with missing values stay.
formula_terms <- function(formula, data, taken) {
  in_dot <- setdiff(names(data), setdiff(taken, all.vars(formula)))
  terms <- stats::terms(formula, data = if (is.list(data)) data[in_dot] else data)
  frame <- as.list(stats::model.frame(terms, data, na.action = stats::na.pass))
  factors <- attr(terms, "factors")
  in_terms <- if (length(factors)) which(rowSums(factors) > 0)
  frame[sort(unique(c(seq_len(attr(terms, "response")), attr(terms, "offset"), in_terms)))]
}

keep_rows <- function(inputs, rows) {
  check_times(c(inputs$variables, inputs$keys))
  # A survey's rows must stay in its design.
  if (any(c("weights", "strata") %in% names(inputs$keys))) {
    steps <- seq_len(NROW(inputs$variables[[1]]))
    weights <- if (is.null(inputs$keys$weights)) 1 else inputs$keys$weights
    inputs$keys$weights <- ifelse(steps %in% steps[rows], weights, 0)
    return(inputs)
  }
  # Rows that are left out must break a series.
  if (isTRUE(inputs$keys$time)) {
    steps <- seq_len(NROW(inputs$variables[[1]]))
    series <- as.data.frame(inputs$keys$clusters)
    inputs$keys$time <- do.call(stats::ave, c(list(steps), unname(series), FUN = seq_along))
  }
  keep <- function(x) {
    if (is.list(x) && !is.object(x)) return(lapply(x, keep))
    if (length(dim(x)) == 2) x[rows, , drop = FALSE] else if (length(x) > 1) x[rows] else x
  }
  inputs[c("variables", "keys")] <- keep(inputs[c("variables", "keys")])
  inputs
}

after_na_action <- function(inputs, na.action) {
  keys <- inputs$keys[names(inputs$keys) != "given" & lengths(inputs$keys) > 1]
  columns <- c(inputs$variables, inputs$keys$given, keys)
  n <- NROW(columns[[1]])
  frame <- structure(
    stats::setNames(columns, make.unique(names(columns))),
    class = "data.frame", row.names = seq_len(n)
  )
  rows <- as.integer(row.names(na.action(frame)))
  copies <- if (is.null(inputs$keys$counts)) rep(1, n) else inputs$keys$counts
  c(keep_rows(inputs, rows), n_dropped = sum(copies[!seq_len(n) %in% rows], na.rm = TRUE))
}

# In lm(), y ~ a + b asks about y. Here it asks about all three, which a user may not expect.
check_response <- function(formula, test) {
  if (!inherits(formula, "formula") || length(formula) < 3 || is.null(test[["parts"]])) return(test)
  response <- deparse(formula[[2]], nlines = 1)
  found <- test$parts$variables[[1]]
  if (test$p.value <= test$alpha && !response %in% found) {
    caution(
      "The dependence is between ", paste0("'", found, "'", collapse = " and "), ", and does not ",
      "involve '", response, "', since all the variables of a formula are tested together. ",
      "To test '",
      response, "' against the rest, join those as in ", response, " ~ cbind(", toString(found),
      "), or pass the formula to dependence_map()."
    )
  }
  test
}
