needs_python()
set.seed(3)
x <- rnorm(40)
y <- rnorm(40)

test_that("errors use R's names and positions, without a traceback", {
  expect_error(
    nmhsic.test(list(x, replace(y, 2:3, NA))),
    "^Values are missing: 'X\\[\\[2\\]\\]' in 2 of 40 rows. Pass na.rm = TRUE to drop those rows.$",
    class = "nmhsic_error"
  )
  expect_error(dhsic.test(x, y, B = 0), "^`B` must be")
  expect_error(dhsic.test(x, y, alpha = NA), "^`alpha` must lie")
  expect_error(dhsic.test(x, y, pairwise = NA), "^`pairwise` must be TRUE or FALSE")
  expect_error(dhsic(x, y, n.landmarks = 5), "^`n.landmarks` applies to")
  expect_error(dhsic(cbind(x, Inf), matrix.input = TRUE), "'X\\[, 2\\]' has 40 infinite")
  expect_error(dhsic(cbind(x, y)), "matrix.input = TRUE")
  expect_error(dhsic.test(list(x)), "at least two variables")
  expect_error(dhsic(list()), "at least two variables")
  expect_error(dhsic(numeric(), numeric()), "no rows")
  expect_error(dhsic(x, y[-1]), "'X' has 40 rows and 'Y' has 39")
  expect_error(dhsic(x, array(y, c(40, 1, 1))), "3 dimensions")
  expect_error(dhsic(x, y * 1i), "'Y' is of type complex")
  expect_error(dhsic(K = list(dist(x), dist(y))), "'K\\[\\[1\\]\\]' looks like distances")
  expect_error(nmhsic(x, y, landmarks = 0:3), "1 of the `landmarks`")
  expect_error(nmhsic(x, y, threads = 2), "Unknown argument 'threads'")
  expect_error(dhsic.test(x, y, max.memory = 100), "`max.memory`")
  expect_error(
    nmhsic.test(x, y, estimator = "nystrom", method = "gamma"),
    "method = \"gamma\" is not valid.*\"eigenvalue\""
  )
  expect_error(nmhsic(list("null=" = x, b = y[-1])), "'null=' has 40 rows")
})

test_that("NA of every type is refused or dropped, as asked", {
  whole <- sample(5, 40, replace = TRUE)
  for (full in list(x, whole, whole > 2, letters[whole], factor(whole), Sys.Date() + whole)) {
    gappy <- replace(full, 7, NA)
    expect_error(nmhsic.test(gappy, y), "'X' in 1 of 40 rows")
    result <- nmhsic.test(gappy, y, na.rm = TRUE, B = 1)
    expect_equal(unname(result$statistic), 39 * nmhsic(full[-7], y[-7]))
    expect_match(result$data.name, "1 rows with missing values dropped")
  }
  expect_warning(dhsic.test(replace(x, 7, NA), y, na.rm = TRUE), "Dropped 1 rows")
  expect_error(dhsic(replace(x, 7, NA), y, kernel = function(a, b) a * b), "'X' in 1 of 40 rows")
})

test_that("a badly read file names the column and the cause", {
  text <- c("height;weight", sprintf("%.2f;%.2f", x, y))
  commas <- chartr(".", ",", text)
  expect_equal(nmhsic(read.csv2(text = commas)), nmhsic(round(x, 2), round(y, 2)))
  expect_error(nmhsic(read.csv(text = text)), "only 'height.weight'.*separator")
  for (factors in c(TRUE, FALSE)) {
    table <- read.csv(text = commas, sep = ";", stringsAsFactors = factors)
    expect_error(nmhsic(table), "'height' is text that looks like numbers")
  }
  expect_error(nmhsic(read.csv(text = c(text, "1;n/a"), sep = ";")), "'weight'.*'n/a'")
})

test_that("an error in the user's function arrives as itself", {
  broken <- function(a, b) stop(errorCondition("no good", class = "mine"))
  expect_error(nmhsic(x, y, kernel = broken, estimator = "nystrom"), class = "mine")
  expect_gt(nmhsic(x, y), 0)
})

test_that("the input is unchanged, and calls survive gc() and forks", {
  before <- x + 0
  expected <- dhsic(x, y)$dHSIC
  gc()
  expect_equal(dhsic(x, y)$dHSIC, expected)
  expect_identical(x, before)
  seeded <- function(seed) {
    set.seed(seed)
    nmhsic.test(rnorm(1e5), rnorm(1e5))$p.value
  }
  skip_on_os("windows")
  expect_equal(parallel::mclapply(1:4, seeded, mc.cores = 2), lapply(1:4, seeded))
})
