needs_python()
set.seed(1)
x <- matrix(rnorm(120), 60)
y <- x[, 1]^2 + rnorm(60)

test_that("the nine reference cases agree with dHSIC 2.2", {
  path <- shared_file("reference", "dhsic_cases.json")
  cases <- jsonlite::fromJSON(path, simplifyVector = FALSE)
  expect_length(cases, 9)
  for (case in cases) {
    given <- list(
      X = lapply(case$X, function(rows) do.call(rbind, lapply(rows, unlist))),
      kernel = unlist(case$kernel), bandwidth = unlist(case$bandwidth_argument)
    )
    test <- function(...) suppressWarnings(do.call(dhsic.test, c(given, list(...))))
    estimate <- do.call(dhsic, given)
    expect_equal(estimate$dHSIC, case$dHSIC, tolerance = 1e-8)
    bandwidths <- vapply(case$bandwidth, function(item) c(item, NA_real_)[1], 0)
    expect_equal(estimate$bandwidth, bandwidths, tolerance = 1e-8)
    expected <- c(case["statistic"], case$gamma)
    expect_equal(test(method = "gamma")[names(expected)], expected, tolerance = 1e-8)
    if (length(expected <- case$pairwise_gamma)) {
      pairwise <- test(method = "gamma", pairwise = TRUE)
      expect_equal(pairwise[names(expected)], expected, tolerance = 1e-8)
    }
    p <- case$permutation$p.value
    expect_lte(abs(test(B = 9999)$p.value - p), 4 * sqrt(2 * p * (1 - p) / 9999))
    expect_lte(abs(test(method = "eigenvalue")$p.value - case$eigenvalue$p.value), 0.03)
  }
})

test_that("arguments and fields are dHSIC's, in its order", {
  expect_equal(
    names(formals(dhsic))[1:6], c("X", "Y", "K", "kernel", "bandwidth", "matrix.input")
  )
  expect_equal(formals(dhsic.test)[4:10], list(
    alpha = 0.05, method = "permutation", kernel = "gaussian", B = 1000, pairwise = FALSE,
    bandwidth = 1, matrix.input = FALSE
  ))
  expect_named(dhsic(x, y), c("dHSIC", "time", "bandwidth"))
  expect_named(dhsic(x, y)$time, c("GramMat", "HSIC"))
  result <- dhsic.test(x, y)
  expect_named(result, c("statistic", "crit.value", "p.value", "time", "bandwidth"))
  expect_named(result$time, c("GramMat", "dHSIC", "CritVal"))
})

test_that("every input form gives the naive value", {
  grams <- list(gaussian_gram(x, 2), gaussian_gram(y, 2))
  fixed <- function(...) dhsic(..., kernel = "gaussian.fixed", bandwidth = 2)$dHSIC
  expect_equal(fixed(x, y), naive_hsic(grams))
  expect_equal(fixed(list(as.data.frame(x), y)), naive_hsic(grams))
  expect_equal(dhsic(list(y, y), K = grams)$dHSIC, naive_hsic(grams))
  expect_equal(dhsic(K = grams)$bandwidth, c(NA_real_, NA_real_))
  table <- cbind(x, y)
  three <- naive_hsic(lapply(1:3, function(j) gaussian_gram(table[, j], 2)))
  expect_equal(fixed(table, matrix.input = TRUE), three)
  expect_equal(fixed(as.data.frame(table)), three)
})

test_that("a kernel may be a function defined inside the caller", {
  caller <- function(...) {
    linear <- function(a, b) exp(-sum((a - b)^2) / 8) # hides the built-in name
    dhsic(x, y, kernel = c("linear", "gaussian.fixed"), bandwidth = 2, ...)
  }
  expected <- naive_hsic(list(gaussian_gram(x, 2), gaussian_gram(y, 2)))
  expect_equal(caller()$dHSIC, expected)
  expect_equal(caller()$bandwidth, c(NA, 2))
  by_batches <- caller(estimator = "nystrom-features", n.landmarks = 60)
  expect_equal(by_batches$dHSIC, expected, tolerance = 1e-6)
  expect_error(dhsic(x, y, kernel = "absent"), "'absent' is neither a function")
})

test_that("dHSIC's edge cases are mirrored, but not its faults", {
  expect_warning(result <- dhsic.test(1:3, 3:1), "at least 4 rows")
  expect_equal(result[1:3], list(statistic = 0, crit.value = Inf, p.value = 1))
  expect_warning(result <- dhsic(rep(1, 60), y), "'X' is constant")
  expect_equal(c(result$dHSIC, result$bandwidth[1]), c(0, 0.001))
  expect_warning(result <- dhsic(list(x, y, y), kernel = c("gaussian", "discrete")), "the first")
  expect_false(anyNA(result$bandwidth))
  fractions <- rep(c(0.2, 0.7), 30)
  expect_equal(dhsic(fractions, fractions, kernel = "discrete")$dHSIC, 0.25)
})

test_that("the bootstrap holds its level", {
  p <- replicate(400, dhsic.test(rnorm(50), rnorm(50), method = "bootstrap", B = 19)$p.value)
  expect_gte(sum(p <= 0.05), qbinom(1e-4, 400, 0.05))
  expect_lte(sum(p <= 0.05), qbinom(1 - 1e-4, 400, 0.05))
})

test_that("what else dHSIC accepts gives its number", {
  minus <- function(u, v) -sum(abs(u - v))
  grams <- lapply(list(x[, 1], x[, 2], y), function(item) -as.matrix(dist(item)))
  expect_equal(dhsic(x[, 1], y, kernel = "minus")$dHSIC, naive_hsic(grams[-2]))
  expect_equal(dhsic(cbind(x, y), kernel = "minus", matrix.input = 1)$dHSIC, naive_hsic(grams))
  expect_equal(dhsic.test(y, y + x[, 2], kernel = "minus", B = 99)$p.value, 0.01)
  gamma <- function(...) dhsic.test(x, y, method = "gamma", ...)$p.value
  expect_equal(gamma(B = 0, pairwise = 0), gamma())
  alone <- dhsic(list(y))
  expect_equal(c(alone$dHSIC, alone$bandwidth), c(0, dhsic(y, y)$bandwidth[1]))
  expect_equal(dhsic(dist(x), dist(y))[-2], dhsic(as.matrix(dist(x)), as.matrix(dist(y)))[-2])
})

test_that("variables keep their own units, and pair by position", {
  fixed <- function(...) dhsic(..., kernel = "gaussian.fixed")$dHSIC
  days <- as.difftime(y, units = "days")
  for (item in list(days, as.Date("2024-01-01") + y, data.frame(days), ts(y, start = 7))) {
    expect_equal(fixed(ts(x), item), fixed(x, y))
  }
})

test_that("no seed is drawn where nothing is random", {
  draws <- function(call) {
    before <- .Random.seed
    force(call)
    !identical(before, .Random.seed)
  }
  many <- rnorm(1001)
  expect_false(draws(dhsic(x, y)))
  expect_false(draws(dhsic.test(x, y, method = "gamma")))
  expect_false(draws(dhsic(many, many, kernel = "gaussian.fixed")))
  expect_true(draws(dhsic(many, many)))
  expect_true(draws(dhsic.test(x, y, B = 1)))
  expect_true(draws(dhsic(x, y, estimator = "nystrom")))
})
