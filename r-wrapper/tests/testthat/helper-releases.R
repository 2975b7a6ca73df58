# Programs that a user of a release could have written. With that release installed,
# record_release() stores their results. A recorded file is never rewritten.

released_programs <- function() {
  set.seed(1)
  x <- runif(120, -1, 1)
  y <- 3 * x^2 + runif(120, -1, 1)
  z <- 2 * sin(2 * y) + runif(120, -1, 1)
  many <- matrix(rnorm(720), ncol = 6)
  seeded <- function(call) {
    set.seed(2)
    call
  }
  list(
    estimate = seeded(dhsic(list(x, y, z))),
    dhsic = seeded(dhsic.test(many, matrix.input = TRUE, B = 39)),
    permutation = seeded(nmhsic.test(x, z, estimator = "nystrom", method = "permutation", B = 39)),
    eigenvalue = seeded(nmhsic.test(x, z, estimator = "exact", method = "eigenvalue")),
    pairwise = seeded(
      nmhsic.test(list(x, y, z), estimator = "exact", method = "gamma", pairwise = TRUE)
    ),
    graph = seeded(discover(data.frame(x, y, z), B = 39)),
    ranking = seeded(rank_dags(data.frame(x, y, z), "complete"))
  )
}

record_release <- function(path, results = released_programs()) {
  printed <- lapply(results, function(result) capture.output(print(result)))
  saveRDS(list(results = results, printed = printed), path)
}

second_release_programs <- function() {
  set.seed(1)
  table <- data.frame(matrix(rnorm(1500), ncol = 5) + rnorm(300))
  table$kind <- factor(table$X1 * table$X2 > 0)
  list(
    pair = nmhsic.test(table$X1, table$X2),
    interactions = nmhsic.test(table),
    conditional = conditional.test(X1 ~ X2 | X3, table),
    map = dependence_map(table, order = 3),
    target = dependence_map(table, target = "X1")
  )
}

third_release_programs <- function() {
  set.seed(1)
  table <- data.frame(matrix(rnorm(1200), ncol = 4) + rnorm(300), unit = rep(1:60, each = 5))
  table$X2 <- table$X2 + c(0, head(table$X1, -1))^2
  list(
    shape = nmhsic.test(table$X1, table$X1^2 + table$X3),
    links = nmhsic.test(as.matrix(table[1:3]), table$X4),
    time = nmhsic.test(table[1:2], time = TRUE),
    clusters = nmhsic.test(table, clusters = "unit"),
    check = conditional.test(X1 ~ X3 | X4, table, time = FALSE),
    lead = conditional.test(table$X1, table$X2, time = TRUE),
    series = dependence_map(table[1:4], time = TRUE),
    partial = dependence_map(table, given = "X4", clusters = "unit")
  )
}
