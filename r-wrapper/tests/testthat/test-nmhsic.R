needs_python()
set.seed(2)
whole <- sample(40, 80, replace = TRUE)
y <- whole + rnorm(80, sd = 10)

test_that("dates, logicals, characters and factors work", {
  expected <- nmhsic(as.double(whole), y)
  start <- as.POSIXct("2024-01-01", tz = "UTC")
  for (x in list(
    whole, as.Date("2024-01-01") + whole, start + whole, as.POSIXlt(start + whole),
    as.difftime(whole, units = "weeks"), whole + 1e15, I(whole)
  )) {
    expect_equal(nmhsic(x, y), expected)
  }
  expect_equal(nmhsic(whole > 20, y), nmhsic(as.double(whole > 20), y))
  level <- whole %/% 15
  labels <- c("gr\u00fcn", "rot", "blau")[level + 1]
  expected <- naive_hsic(list(outer(level, level, "=="), gaussian_gram(y, 9)))
  for (x in list(labels, iconv(labels, "UTF-8", "latin1"), factor(level), cbind(labels, labels))) {
    expect_equal(nmhsic(x, y, bandwidth = c(NA, 9)), expected)
  }
})

test_that("the test is an htest that prints, tidies and plots", {
  result <- nmhsic.test(whole, y, method = "permutation")
  expect_s3_class(result, "htest")
  printed <- paste(capture.output(print(result)), collapse = "\n")
  expect_match(printed, "data:  whole and y\nn \\* HSIC = [0-9.]+, n = 80, p-value = 0.001\n$")
  tidied <- broom::tidy(result)
  of_htest <- c("statistic", "p.value", "parameter", "method")
  expect_named(tidied, c(of_htest, "strength", "correlation", "shape", "lag"))
  expect_equal(tidied$p.value, 0.001)
  pdf(NULL)
  on.exit(dev.off())
  for (test in list(result, nmhsic.test(whole, y, method = "gamma"))) {
    plot(test)
    expect_gt(par("usr")[2], test$crit.value)
  }
})

test_that("the defaults scale, and set.seed reproduces them", {
  data <- data.frame(a = rnorm(1e5), b = rnorm(1e5))
  seeded <- function(seed) {
    set.seed(seed)
    nmhsic.test(data)
  }
  expect_equal(c(seeded(1)$estimator, seeded(1)$null), c("features", "eigenvalue"))
  expect_equal(seeded(1), seeded(1))
  expect_true(seeded(1)$statistic != seeded(2)$statistic)
})

test_that("the paper's other methods are reachable", {
  for (estimator in c("nystrom", "projected", "nystrom-features", "rff", "nfsic", "incomplete")) {
    expect_equal(nmhsic.test(whole, y, estimator = estimator, B = 9)$estimator, estimator)
  }
  expect_match(nmhsic.test(whole, y, aggregate = c(0.5, 2))$method, "over 2 bandwidths")
  expect_match(nmhsic.test(whole, y, aggregate = list(1:2, 2:1))$method, "over 2 bandwidths")
  expect_match(nmhsic.test(whole, y, method = "shift")$method, "shift")
  expect_match(nmhsic.test(whole, y, redraw.landmarks = TRUE, B = 3)$method, "redrawn")
  expect_equal(nmhsic.test(whole, y, groups = whole)$p.value, 1)
  expect_length(nmhsic.test(list(whole, y, y), pairwise = TRUE)$comparisons, 2)
  expect_equal(nmhsic(whole, y, landmarks = 1:80), nmhsic(whole, y), tolerance = 1e-6)
  z <- rnorm(80)
  partial <- cor(resid(lm(y ~ z)), resid(lm(whole ~ z)))
  linear <- kpcc(y, whole, given = z, kernel = "linear", epsilon = 1e-6)
  expect_equal(linear, partial^2, tolerance = 1e-4)
  expect_warning(bound <- error_bound(whole, y), "not met")
  expect_false(bound$condition.met)
  expect_equal(suggest_landmarks(1e4, delta = 0.1), ceiling(100 * log(1000)))
})

test_that("objects of any kind work through a function", {
  sets <- lapply(whole, seq_len)
  overlap <- function(a, b) length(intersect(a, b)) / length(union(a, b))
  gram <- outer(whole, whole, pmin) / outer(whole, whole, pmax)
  expect_equal(
    nmhsic(sets, y, kernel = list(overlap, "gaussian"), bandwidth = 9),
    naive_hsic(list(gram, gaussian_gram(y, 9)))
  )
  expect_error(nmhsic(sets, y), "'X' is of type list")
})

test_that("a table of many mixed columns is tested by its pairs and triples", {
  set.seed(3)
  table <- data.frame(matrix(rnorm(3000 * 18), ncol = 18), site = sample(letters, 3000, TRUE))
  table$twin <- table$X4 + rnorm(3000, sd = 3)
  result <- nmhsic.test(table)
  expect_lt(result$p.value, 1e-10)
  expect_equal(result$parts$variables[[1]], c("X4", "twin"))
  expect_gt(result$statistic, result$crit.value)
  expect_output(print(result), "permutation test.*found: the pair X4 and twin")
  expect_equal(broom::tidy(result)$p.value, result$p.value)
  pdf(NULL)
  on.exit(dev.off())
  expect_identical(plot(result), result)

  remedy <- "nmhsic.test\\(\\) with interactions = TRUE"
  expect_warning(plain <- nmhsic.test(table[1:200, ], interactions = FALSE, B = 9), remedy)
  expect_null(plain[["parts"]])
  expect_warning(dhsic.test(table[1:200, -19], B = 9), remedy)
  expect_s3_class(nmhsic.test(table[1:30, -19])$parts, "data.frame")
  expect_warning(nmhsic.test(table[1:30, -19], pairwise = TRUE), "need at least 38 rows")
})

test_that("groups show dependence that runs against their trend", {
  set.seed(4)
  site <- rep(1:4, 750)
  x <- rnorm(3000)
  result <- nmhsic.test(x + 2 * site, rnorm(3000) - 0.6 * x + 2 * site, groups = letters[site])
  expect_lt(result$p.value, 1e-10)
  expect_equal(result$shape, "falling")
  expect_true(all(c("trend", "trend in each group") %in% result$parts$part))
})

test_that("a linked column of a matrix is named, and counted from 1", {
  set.seed(1)
  x <- matrix(rnorm(1000 * 50), 1000)
  y <- matrix(rnorm(1000 * 50), 1000)
  y[, 2] <- y[, 2] + 0.4 * x[, 3]
  test <- nmhsic.test(x, y)
  expect_equal(test$parts$columns[[1]], list("3", "2"))
  expect_output(print(test), "[3] and ", fixed = TRUE)
})

test_that("linked columns of data frames keep their names", {
  parts <- seeded(nmhsic.test(iris[51:100, 1:2], iris[51:100, 3:4]))$parts
  linked <- parts$columns[[which(parts$part == "columns")]]
  expect_true(linked[[1]] %in% names(iris)[1:2] && linked[[2]] %in% names(iris)[3:4])
})

test_that("kpcc matches its kernels by name", {
  with_kernel <- function(kernel) seeded(kpcc(mtcars$mpg, mtcars$hp, mtcars$wt, kernel = kernel))
  expect_equal(with_kernel(c(z = "laplace")), with_kernel(c("auto", "laplace", "auto")))
})
