needs_python()
set.seed(3)
e <- data.frame(z = rnorm(500), g = rep(1:2, 250))
e[c("a", "b")] <- e$z + matrix(rnorm(1000), 500)
e$collider <- e$a + e$b + rnorm(500, sd = 0.3)

test_that("formulas follow R's rules for the dot and the minus sign", {
  removed <- seeded(conditional.test(a ~ b | . - collider - g, data = e))
  expect_equal(removed$p.value, seeded(conditional.test(a ~ b | z, e))$p.value)
  expect_gt(removed$p.value, 0.05)
  expect_equal(names(nmhsic.test(~ . - Species, iris, time = FALSE)$bandwidth), names(iris)[1:4])
  expect_equal(seeded(nmhsic(~ . - z - g - collider, e)), seeded(nmhsic(e$a, e$b)))
  expect_equal(dependence_map(~ . - g | z, data = e, order = 2)$names, c("a", "b", "collider"))
  expect_equal(dependence_map(a ~ b + z, e)$target, "a")
  expect_error(conditional.test(mpg ~ wt | hp | am, mtcars), "one `|`", fixed = TRUE)
})

test_that("subset and na.action work wherever a formula does", {
  e$a[1:20] <- NA
  rows <- function(result) unname(result$parameter)
  expect_equal(rows(nmhsic.test(~ a + b, e, subset = g == 1, na.action = na.omit)), 240)
  test <- conditional.test(a ~ collider | z, e, subset = g == 1, na.action = "na.omit")
  expect_equal(c(rows(test), test$n.dropped), c(240, 10))
  found <- dependence_map(~ a + b + z, data = e, subset = g == 1, na.action = na.omit)
  expect_equal(as.data.frame(found)$n, rep(240, 3))
  expect_equal(nmhsic(~ a + b, e, na.action = na.omit), nmhsic(e$a[-(1:20)], e$b[-(1:20)]))
  expect_error(nmhsic.test(~ a + b, e, na.action = na.fail), "missing values")
  expect_error(dependence_map(e, subset = g == 1), "need a formula")
})

test_that("kernels and bandwidths are matched by name", {
  test <- nmhsic.test(e[c("z", "g")], kernel = c(g = "discrete"))
  expect_equal(test$kernel, c("Gaussian", "discrete"))
  expect_equal(nmhsic.test(e[c("a", "z")], bandwidth = c(z = 5, a = 1))$bandwidth, c(a = 1, z = 5))
  expect_error(nmhsic.test(e[1:3], kernel = c(h = "discrete")), "'h', which is not among")
})

test_that("a whole table skips what cannot be tested, and a single variable does not", {
  table <- cbind(e[c("a", "z")], name = sprintf("n%d", 1:500), one = 1)
  table$notes <- replicate(500, list("x", 1), simplify = FALSE)
  for (f in list(nmhsic.test, dependence_map, discover, conditional.test)) {
    expect_warning(result <- f(table), "Skipped.*'name'.*'one'.*'notes'")
    expect_named(result$skipped, c("name", "one", "notes"))
  }
  expect_error(nmhsic.test(table$a, table$name), "500 distinct values")
  expect_error(nmhsic.test(~ a + z + name, table), "500 distinct values")
  expect_error(dhsic.test(table[c(1, 2, 5)]), "of type list")
})

test_that("given may be broken-down times", {
  times <- strptime(format(as.Date("2020-01-01") + round(100 * e$z)), "%Y-%m-%d", tz = "UTC")
  expect_gt(conditional.test(e$a, e$b, given = times)$p.value, 0.01)
})

test_that("every result has a summary, a data frame that can be written, and plot arguments", {
  pdf(NULL)
  on.exit(dev.off())
  three <- e[c("z", "a", "b")]
  results <- list(
    nmhsic.test(three), nmhsic.test(e$a, e$z), conditional.test(a ~ collider | z, e),
    dependence_map(three), dependence_map(three, target = "z"), discover(three), rank_dags(three)
  )
  for (result in results) {
    expect_output(print(summary(result)))
    for (table in list(as.data.frame(result), as.data.frame(summary(result)))) {
      written <- read.csv(text = capture.output(write.csv(table, row.names = FALSE)))
      expect_equal(dim(written), dim(table))
    }
    drawn <- plot(result, xlab = "a", ylab = "b", main = "c", col = c("white", "red"))
    expect_identical(drawn, result)
  }
  written <- read.csv(text = capture.output(write.csv(as.data.frame(results[[4]]))))
  expect_setequal(written$variables, c("z & a", "z & b", "a & b"))
})

test_that("a regressor's warning is an R condition", {
  regressor <- function(parents, child) {
    warning("not converged")
    fitted(lm(child ~ parents))
  }
  caught <- tryCatch(rank_dags(e[c("z", "a")], regressor = regressor), warning = conditionMessage)
  expect_equal(caught, "not converged")
})

test_that("pcalg's own calls work", {
  # Its searches take their indices from which(arr.ind = TRUE), which names them.
  statistics <- pcalg_suffstat(e[c("a", "b", "z")])
  edge <- which(matrix(c(FALSE, FALSE, TRUE, FALSE), 2), arr.ind = TRUE)
  expect_lt(pcalg_test(edge[1, 1], edge[1, 2], integer(), statistics), 1e-10)
  expect_gt(pcalg_test(edge[1, 1], edge[1, 2], c(z = 3L), statistics), 0.05)
  expect_lt(pcalg_test(1, 2, NULL, statistics), 1e-10)
})

test_that("the data may come first, and keys may be formulas", {
  needs_python()
  expected <- seeded(nmhsic.test(weight ~ Diet, ChickWeight, clusters = Chick))
  expect_equal(seeded(ChickWeight |> nmhsic.test(weight ~ Diet, clusters = ~Chick)), expected)
  expect_equal(
    seeded(airquality |> conditional.test(Ozone ~ Wind | Temp, na.rm = TRUE)),
    seeded(conditional.test(Ozone ~ Wind | Temp, airquality, na.rm = TRUE))
  )
  expect_equal(seeded(cars |> nmhsic(~ speed + dist)), seeded(nmhsic(~ speed + dist, cars)))
  expect_setequal(dependence_map(ChickWeight, clusters = ~Chick)$names, c("weight", "Time", "Diet"))
})

test_that("a finding that leaves out the response draws a warning", {
  needs_python()
  flowers <- seeded(transform(iris[sample(150), ], y = rnorm(150)))
  expect_warning(
    nmhsic.test(y ~ Petal.Length + Petal.Width, flowers),
    "between 'Petal.Length' and 'Petal.Width'.*y ~ cbind\\(Petal.Length, Petal.Width\\)"
  )
  expect_warning(conditional.test(y ~ Petal.Length + Petal.Width | Species, flowers), "involve 'y'")
  expect_no_warning(nmhsic.test(~ y + Petal.Length + Petal.Width, flowers))
  expect_gt(seeded(nmhsic.test(y ~ cbind(Petal.Length, Petal.Width), flowers))$p.value, 0.01)
})

test_that("a pipe of dplyr and broom works, and its groups are not pooled silently", {
  needs_python()
  if (!requireNamespace("dplyr", quietly = TRUE)) unavailable("dplyr is not installed")
  grouped <- dplyr::group_by(iris[c(1, 2, 5)], Species)
  expect_warning(dependence_map(grouped, time = FALSE), 'groups = "Species"')
  expect_no_warning(within <- broom::tidy(dependence_map(grouped, groups = "Species")))
  expect_equal(c(within$column1, within$column2), c("Sepal.Length", "Sepal.Width"))
  expect_true(within$conf.low < within$strength && within$correlation > 0.5)
  each <- dplyr::group_modify(grouped, function(rows, key) broom::tidy(nmhsic.test(rows)))
  expect_equal(each$shape, rep("rising", 3))
  expect_true(all(each$strength > 0.3 & each$parameter == 50))
  triples <- tibble::as_tibble(dependence_map(trees, order = 3, time = FALSE))
  expect_equal(sum(!is.na(triples$column3)), 1)
})
