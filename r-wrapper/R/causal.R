#' Causal discovery under additive noise
#'
#' Each node is regressed on its parents, and the residuals are tested for joint independence.
#' `rank_dags()` does this for a set of graphs and ranks them by p-value. `discover()` searches
#' for one graph, for tables too wide for that, and tests it.
#'
#' P-values on fitted residuals are approximate. The best graph may still be rejected, and a
#' graph with superfluous edges passes too, so also look at `sparsest.accepted`.
#'
#' @inheritParams nmhsic
#' @param data A data frame or matrix with a node in each column. A factor or character column
#'   can be a cause but not an effect.
#' @param dags `"all"`, `"complete"`, or a list of graphs in the form of `required`.
#' @param required,forbidden Edges that every graph must have, and that none may: a two-column
#'   table of parents and children (names or positions), one such pair, an adjacency matrix, or
#'   a graph from an earlier call.
#' @param regressor A function of a matrix of parents and a response that returns the fitted
#'   values. The default is an additive spline model with automatic smoothness.
#' @param method As for [nmhsic.test()], but `"auto"` prefers a large-sample null, whose p-values
#'   do not tie.
#' @param prune.alpha The level at which an edge is kept.
#' @param workers The most threads to use.
#' @param progress Whether to show a progress bar.
#' @return `discover()` returns a graph: a list of `nodes`, `edges`, `p.value`, `rejected` and
#'   `test`. `rank_dags()` returns a list of `graphs` in order, the `best`, and the
#'   `sparsest.accepted` (`NULL` if all are rejected). Both have `print()`, `plot()` and
#'   `as.data.frame()` methods, and `as.matrix()` gives a graph's adjacency matrix.
#' @examplesIf nmhsic:::python_is_ready()
#' set.seed(1)
#' dose <- rnorm(300)
#' ranking <- rank_dags(data.frame(dose, response = dose^2 + rnorm(300)))
#' ranking
#' plot(ranking$best)
#' @export
rank_dags <- function(data, dags = "all", required = NULL, forbidden = NULL, regressor = NULL,
                      estimator = "auto", method = "auto", n.landmarks = NULL, B = 999,
                      alpha = 0.05, na.rm = FALSE, workers = NULL, progress = NULL) {
  problem <- causal_problem(data, required, forbidden, regressor, na.rm)
  if (!is.character(dags) || length(dags) != 1) {
    if (is.object(dags) || !is.list(dags)) dags <- list(dags)
    dags <- unname(lapply(dags, encode_edges, names(problem$variables), "dags"))
  }
  result <- call_python("rank_dags", c(problem, list(
    dags = dags, estimator = estimator, null = null_for(method), n_landmarks = n.landmarks,
    n_resamples = B, alpha = alpha, workers = workers, progress = progress
  )))
  graphs <- lapply(result$graphs, as_graph)
  table <- as.data.frame(result$table)
  names(table) <- gsub("_", ".", sub("pvalue", "p.value", names(table)))
  sparsest <- if (!is.null(result$sparsest)) graphs[[result$sparsest]]
  structure(
    list(graphs = graphs, best = graphs[[1]], sparsest.accepted = sparsest),
    table = table, report = result$report, class = "nmhsic_ranking"
  )
}

#' @rdname rank_dags
#' @export
discover <- function(data, required = NULL, forbidden = NULL, regressor = NULL,
                     prune.alpha = 0.01, B = 999, alpha = 0.05, na.rm = FALSE, workers = NULL,
                     progress = NULL) {
  as_graph(call_python("discover", c(
    causal_problem(data, required, forbidden, regressor, na.rm),
    list(
      prune_alpha = prune.alpha, n_resamples = B, alpha = alpha, workers = workers,
      progress = progress
    )
  )))
}

causal_problem <- function(data, required, forbidden, regressor, na.rm) {
  if (!is.list(data) && !is.matrix(data)) fail("`data` must be a data frame or a matrix.")
  if (!is.null(regressor) && !is.function(regressor)) fail("`regressor` must be a function.")
  variables <- collect_variables(data, matrix.input = TRUE)
  list(
    variables = Map(encode_variable, variables, names(variables)),
    required = encode_edges(required, names(variables), "required"),
    forbidden = encode_edges(forbidden, names(variables), "forbidden"),
    regressor = if (!is.null(regressor)) as_callback(regressor),
    nan_policy = nan_policy(na.rm),
    rng = draw_seed()
  )
}

# Returns a list of c(parent, child) names.
encode_edges <- function(edges, nodes, argument) {
  if (inherits(edges, "nmhsic_graph")) edges <- edges$edges
  if (length(edges) == 0) return(list())
  edges <- if (is.null(dim(edges))) rbind(unlist(edges)) else as.matrix(edges)
  if (!is.character(edges)) edges <- name_edges(edges, nodes, argument)
  if (ncol(edges) != 2) fail("`", argument, "` must have two columns: parents and children.")
  lapply(seq_len(nrow(edges)), function(i) enc2utf8(unname(edges[i, ])))
}

name_edges <- function(edges, nodes, argument) {
  if (all(dim(edges) == length(nodes)) && any(edges == 0)) { # an adjacency matrix
    if (!is.null(rownames(edges))) nodes <- rownames(edges)
    edges <- which(edges != 0, arr.ind = TRUE)
  }
  if (!all(edges %in% seq_along(nodes))) {
    fail("`", argument, "` has positions outside 1 to ", length(nodes), ".")
  }
  array(nodes[as.vector(edges)], dim(edges))
}

as_graph <- function(result) {
  pairs <- which(t(result$adjacency) == 1, arr.ind = TRUE)
  graph <- list(
    nodes = result$nodes,
    edges = data.frame(parent = result$nodes[pairs[, 2]], child = result$nodes[pairs[, 1]]),
    p.value = result$test$pvalue,
    rejected = result$rejected,
    test = as_htest(result$test)
  )
  structure(
    graph,
    positions = result$positions, verdict = result$verdict, report = result$report,
    class = "nmhsic_graph"
  )
}

#' @export
print.nmhsic_graph <- function(x, ...) {
  writeLines(sub("spectral null", "eigenvalue null", attr(x, "report"), fixed = TRUE))
  invisible(x)
}

#' @export
print.nmhsic_ranking <- print.nmhsic_graph

#' @export
as.data.frame.nmhsic_graph <- function(x, ...) x$edges

#' @export
as.data.frame.nmhsic_ranking <- function(x, ...) attr(x, "table")

#' @export
as.matrix.nmhsic_graph <- function(x, ...) {
  adjacency <- matrix(0L, length(x$nodes), length(x$nodes), dimnames = list(x$nodes, x$nodes))
  adjacency[cbind(x$edges$parent, x$edges$child)] <- 1L
  adjacency
}
