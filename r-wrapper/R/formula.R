# Variables named by a formula.

# Every term is a variable. Rows with missing values stay, for `na.rm` to decide.
formula_terms <- function(formula, data) {
  as.list(stats::model.frame(formula, data, na.action = stats::na.pass))
}

has_bar <- function(formula) {
  last <- formula[[length(formula)]]
  is.call(last) && identical(last[[1]], as.name("|"))
}

takes_formula <- function(X, data, subset) {
  if (!missing(X) && inherits(X, "formula")) return(TRUE)
  if (!is.null(data) || !is.null(subset)) fail("`data` and `subset` need a formula: ~ x + y.")
  FALSE
}

# `subset` and `groups` are expressions, looked up in the data and then in `caller`.
formula_subset <- function(formula, data, subset, caller, groups = NULL) {
  if (has_bar(formula)) fail("For a formula with `|`, use conditional.test().")
  found <- list(variables = formula_terms(formula, data), groups = eval(groups, data, caller))
  rows <- eval(subset, data, caller)
  if (is.null(rows)) return(found)
  check_times(c(found$variables, found["groups"]))
  if (is.logical(rows)) rows <- which(rows)
  keep <- function(x) if (length(dim(x)) == 2) x[rows, , drop = FALSE] else x[rows]
  list(variables = lapply(found$variables, keep), groups = keep(found$groups))
}

# For `y ~ x | z`.
formula_variables <- function(formula, data) {
  if (!has_bar(formula)) return(list(tested = formula_terms(formula, data)))
  sides <- formula[[length(formula)]]
  formula[[length(formula)]] <- sides[[2]]
  tested <- formula_terms(formula, data)
  given <- formula_terms(stats::as.formula(call("~", sides[[3]]), environment(formula)), data)
  if ("." %in% all.vars(sides[[3]])) given <- given[!names(given) %in% all.vars(formula)]
  if (length(both <- intersect(names(tested), names(given)))) {
    fail("Variable '", both[1], "' is both tested and given.")
  }
  list(tested = with_names(tested, "x%d"), given = given)
}
