needs_python()
set.seed(4)
a <- runif(400, -1, 1)
b <- 3 * a^2 + runif(400, -1, 1)
chain <- data.frame(a, b, 2 * sin(2 * b) + runif(400, -1, 1))
names(chain) <- c("US$", "\"b\"", "<c>")
truth <- data.frame(parent = names(chain)[1:2], child = names(chain)[2:3])

test_that("the weather data give the known graph, and say that it is rejected", {
  ranking <- rank_dags(read.table(shared_file("data", "weather.txt"), header = TRUE))
  expect_equal(unname(as.matrix(ranking$best)), 1 * upper.tri(diag(3)))
  expect_null(ranking$sparsest.accepted)
  expect_output(print(ranking), "Even the best graph is rejected")
})

test_that("both searches find a chain, and keep its names as text", {
  ranking <- rank_dags(chain)
  expect_equal(ranking$sparsest.accepted$edges, truth)
  expect_equal(as.data.frame(discover(chain, B = 99)), truth)
  table <- as.data.frame(ranking)
  expect_equal(table$p.value, vapply(ranking$graphs, `[[`, 0, "p.value"))
  expect_true("US$ -> \"b\", \"b\" -> <c>" %in% table$edges)
  path <- tempfile()
  pdf(path, compress = FALSE, useKerning = FALSE)
  plot(ranking)
  plot(ranking$best)
  plot(rank_dags(chain, list(NULL))$best)
  dev.off()
  drawn <- readLines(path, warn = FALSE)
  for (name in names(chain)) expect_true(any(grepl(name, drawn, fixed = TRUE, useBytes = TRUE)))
})

test_that("graphs come as names, positions or adjacency matrices", {
  graph <- rank_dags(chain, list(truth))$best
  for (form in list(rbind(1:2, 2:3), as.matrix(graph), graph)) {
    expect_equal(rank_dags(chain, list(form))$best$edges, truth)
  }
  expect_length(rank_dags(chain, "complete", required = 1:2, forbidden = c("<c>", "US$"))$graphs, 2)
  expect_error(rank_dags(chain, required = c(0, 1)), "positions outside 1 to 3")
  expect_error(rank_dags(matrix(rnorm(600), 100)), "too many to rank")
})

test_that("an R function can be the regressor", {
  straight <- function(x, y) fitted(lm(y ~ x))
  ranking <- rank_dags(chain[1:2], list(1:2), regressor = straight, estimator = "exact")
  expect_equal(unname(ranking$best$test$statistic), 400 * nmhsic(a, resid(lm(b ~ a))))
})
