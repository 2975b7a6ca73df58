needs_python()
set.seed(5)
x <- as.double(sample(40, 60, replace = TRUE))
y <- x + rnorm(60, sd = 10)
z <- rnorm(60)

# Each takes one odd variable beside `other`, and gives a number that is not random.
calls <- list(
  estimate = function(odd, other = y, ...) nmhsic(list(odd = odd, other), ...),
  test = function(odd, other = y, ...) nmhsic.test(list(odd = odd, other), B = 1, ...)$statistic,
  map = function(odd, other = y, ...) {
    as.data.frame(dependence_map(list(odd = odd, other), B = 1, ...))$statistic
  },
  given = function(odd, other = y, ...) {
    conditional.test(other, z, given = list(odd = odd), ...)$statistic
  },
  causal = function(odd, other = y, ...) rank_dags(list(odd = odd, other), B = 1, ...)$best$score
)
seeded <- function(call, ...) {
  set.seed(1)
  suppressWarnings(call(...))
}

test_that("other classes of numbers give the plain values' result", {
  for (call in calls) {
    for (odd in list(
      Matrix::Matrix(x), Matrix::Matrix(x, sparse = TRUE), zoo::as.yearmon(2000 + x / 12),
      zoo::as.yearqtr(x / 4), zoo::zoo(x), ts(x), haven::labelled(x, c(one = 1))
    )) {
      expect_equal(seeded(call, odd), seeded(call, x), tolerance = 1e-6)
    }
  }
  sparse <- Matrix::Matrix(cbind(x, y), sparse = TRUE)
  expect_equal(nmhsic(sparse, matrix.input = TRUE), nmhsic(x, y))
  expect_equal(dependence_map(sparse, B = 1)$names, c("x", "y"))
})

test_that("a class's own missing values are missing", {
  coded <- haven::labelled_spss(replace(x, 1:5, 99), na_values = 99)
  for (call in calls) {
    expect_error(call(coded), "'odd' in 5 of 60 rows")
    expect_equal(seeded(call, coded, na.rm = TRUE), seeded(call, replace(x, 1:5, NA), na.rm = TRUE))
  }
  text <- haven::labelled_spss(rep(c("a", "b", "none"), 20), na_values = "none")
  expect_error(nmhsic(text, y), "'X' in 20 of 60 rows")
  expect_error(nmhsic.test(x, y, groups = text), "'groups' in 20 of 60 rows")
  expect_error(dhsic(coded, y, kernel = function(a, b) 1), "'X' in 5 of 60 rows")
})

test_that("distances and series of different times are refused", {
  for (call in calls) {
    expect_error(call(dist(x)), "'odd' holds distances")
    expect_error(call(ts(x, start = 2), ts(y)), "have different times")
    expect_error(call(zoo::zoo(x, Sys.Date() + 1:60), zoo::zoo(y, Sys.Date() + 2:61)), "times")
    expect_equal(seeded(call, zoo::zoo(x), ts(y)), seeded(call, x))
  }
  expect_error(nmhsic.test(ts(x), y, groups = ts(x > 20, start = 3)), "'X' and 'groups' have diff")
  expect_error(nmhsic.test(~ ts(x) + stats::lag(ts(y))), "different times")
})

test_that("a formula names the variables", {
  table <- data.frame(a = x, b = y, c = z, site = rep(1:3, 20))
  statistic <- function(...) nmhsic.test(..., B = 1)$statistic
  expect_equal(statistic(~ a + b, data = table), statistic(x, y))
  expect_equal(statistic(a ~ exp(c), table), statistic(x, exp(z)))
  expect_equal(nmhsic(~., data = table[1:3]), nmhsic(list(x, y, z)))
  kept <- table[table$c > -1, ]
  expect_equal(
    nmhsic.test(~ a + b, data = table, subset = c > -1, groups = site, B = 1)$statistic,
    statistic(kept$a, kept$b, groups = kept$site)
  )
  expect_equal(nmhsic.test(~ a + b, table, B = 1)$data.name, "a, b")
  expect_error(statistic(~ Ozone + Wind, data = airquality), "'Ozone' in 37 of 153 rows")
  expect_error(statistic(a ~ b | c, data = table), "conditional.test")
  expect_error(statistic(x, y, data = table), "need a formula")
  expect_error(statistic(x, y, z), "write list(x, y, z)", fixed = TRUE)
})

test_that("dates in a file that is read plainly are dates", {
  days <- as.Date("2024-01-13") + x
  for (form in c("%Y-%m-%d", "%d/%m/%Y", "%Y/%m/%d 00:00")) {
    table <- read.csv(text = c("day,y", paste(format(days, form), y, sep = ",")))
    expect_equal(nmhsic(table), nmhsic(days, y))
  }
  expect_error(nmhsic(sprintf("%02d/01/2024", x %% 12 + 1), y), "no one sure reading.*as.Date")
})
