needs_python()
set.seed(8)
shocks <- matrix(rnorm(1500), 500)
walks <- data.frame(
  day = as.Date("2020-01-01") + 0:499, a = cumsum(shocks[, 1]), c = cumsum(shocks[, 3]),
  b = cumsum(shocks[, 2] + 0.6 * c(0, 0, shocks[1:498, 1]))
)

test_that("unrelated walks draw a warning, and `time` clears them", {
  expect_warning(plain <- nmhsic.test(walks$a, walks$c), "pass time = FALSE")
  expect_lt(plain$p.value, 1e-6)
  expect_silent(nmhsic.test(walks$a, walks$c, time = FALSE))
  expect_silent(dhsic.test(walks$a, walks$c, method = "gamma"))
  expect_gt(nmhsic.test(walks$a, walks$c, time = TRUE)$p.value, 0.05)
  expect_warning(found <- dependence_map(walks[c("a", "c")]), "Neighbouring rows")
  expect_true(as.data.frame(found)$suspect)
})

test_that("times come as values, names, terms and series, in any order", {
  expected <- seeded(nmhsic.test(walks[c("a", "b")], time = walks$day))
  expect_equal(expected[["lag"]], 2)
  expect_output(print(expected), "innovations are independent.*a leads b by 2 steps")
  mixed <- walks[sample(500), c("a", "day", "b")]
  expect_equal(seeded(nmhsic.test(mixed, time = "day"))$log.p.value, expected$log.p.value)
  expect_equal(seeded(nmhsic.test(~., mixed, time = day))$log.p.value, expected$log.p.value)
  series <- zoo::zoo(walks[c("a", "b")], walks$day)
  found <- seeded(nmhsic.test(series, matrix.input = TRUE, time = TRUE))
  expect_equal(found$log.p.value, expected$log.p.value)
  expect_lt(nmhsic.test(mdeaths, fdeaths, time = TRUE)$p.value, 0.01)
  expect_error(nmhsic.test(mixed, time = "date"), "`time` 'date' is not among the columns")
  expect_error(nmhsic.test(walks[2:3], time = walks$day[c(1, 1:499)]), "2020-01-01 is repeated")
})

test_that("rows that a subset leaves out break the series", {
  by_flag <- seeded(nmhsic.test(~ a + b, walks, time = TRUE, subset = 1:500 %% 50 > 0))
  by_steps <- seeded(nmhsic.test(cbind(walks, t = 1:500)[1:500 %% 50 > 0, c(2, 4, 5)], time = "t"))
  expect_equal(by_flag$log.p.value, by_steps$log.p.value)
})

test_that("the map and the conditional test find the lead", {
  found <- dependence_map(walks, time = "day")
  lags <- unname(as.matrix(found, "lag")[c("a", "b"), c("a", "b")])
  expect_equal(lags, cbind(c(NA, -2), c(2, NA)))
  expect_equal(sum(as.data.frame(found)$adjusted.p.value < 0.05), 1)
  pdf(NULL)
  on.exit(dev.off())
  expect_identical(plot(found), found)
  against <- dependence_map(b ~ ., data = walks, time = day)
  expect_equal(as.data.frame(against)$lag[1], -2)
  expect_identical(plot(against), against)
  expect_equal(conditional.test(a ~ b | c, walks, time = day)[["lag"]], 2)
})

test_that("clusters work in all three functions", {
  table <- data.frame(unit = rep(sprintf("u%d", 1:40), each = 15), z = rnorm(600))
  table[c("x", "y")] <- matrix(rep(rnorm(80), each = 15), 600) + rnorm(1200, sd = 0.3)
  result <- nmhsic.test(~ x + y, table, clusters = unit)
  expect_equal(result$n.clusters, 40)
  expect_gt(result$p.value, 0.05)
  expect_gt(min(as.data.frame(dependence_map(table, clusters = "unit"))$adjusted.p.value), 0.05)
  expect_gt(conditional.test(table, given = "z", clusters = "unit")$p.value, 0.05)
  expect_error(nmhsic.test(~ x + y, table, clusters = z > 0), "at least 8")
})

test_that("the lag is missing where nothing stands out, and a conditional test says so", {
  set.seed(2)
  results <- replicate(50, nmhsic.test(rnorm(300), rnorm(300), time = TRUE), simplify = FALSE)
  field <- function(name) vapply(results, `[[`, 0, name)
  expect_equal(unique(field("lags")), 5)
  expect_equal(is.na(field("lag")), field("p.value") == 1)
  expect_true(anyNA(field("lag")))
  expect_match(conditional.test(rnorm(300), rnorm(300), time = TRUE)$method, "conditional indep")
})

test_that("cycles follow the local clock", {
  set.seed(1)
  hours <- as.POSIXct("2021-03-01", tz = "Europe/Berlin") + 3600 * (0:1439)
  is_open <- as.POSIXlt(hours)$hour %in% 8:17
  test <- function() nmhsic.test(5 * is_open + rnorm(1440), 5 * is_open + rnorm(1440), time = hours)
  expect_lte(sum(replicate(20, test()$p.value) <= 0.05), 3)
})

test_that("clusters are compared within, and crossed both ways", {
  found <- dependence_map(sleep, clusters = "ID")
  expect_equal(as.character(as.data.frame(found)$shape), "within")
  set.seed(1)
  panel <- expand.grid(firm = 1:30, year = 1:12)
  panel[c("x", "y")] <- rnorm(720)
  expect_equal(nmhsic.test(panel, clusters = c("firm", "year"))$n.clusters, 12)
})
