# v1.rds was recorded at commit ae84358.
needs_python()
stored <- readRDS(test_path("v1.rds"))

test_that("a named estimator and null keep their numbers and fields", {
  fresh <- released_programs()
  for (name in c("estimate", "dhsic", "permutation", "eigenvalue", "pairwise")) {
    old <- stored$results[[name]]
    kept <- setdiff(names(old), c("time", "comparisons"))
    expect_equal(unclass(fresh[[name]])[kept], unclass(old)[kept], tolerance = 1e-4)
  }
  expect_equal(fresh$graph$edges, stored$results$graph$edges)
  expect_equal(fresh$ranking$best$edges, stored$results$ranking$best$edges)
})

test_that("saved results print, plot and convert", {
  pdf(NULL)
  on.exit(dev.off())
  for (name in c("permutation", "eigenvalue", "pairwise", "graph", "ranking")) {
    old <- stored$results[[name]]
    expect_equal(capture.output(print(old)), stored$printed[[name]])
    expect_identical(plot(old), old)
  }
  expect_equal(sum(as.matrix(stored$results$graph)), nrow(stored$results$graph$edges))
  expect_equal(nrow(as.data.frame(stored$results$ranking)), 6)
})

test_that("results saved with commit 61cbf4f print, plot and convert", {
  pdf(NULL)
  on.exit(dev.off())
  second <- readRDS(test_path("v2.rds"))
  fresh <- second_release_programs()
  for (name in names(second$results)) {
    old <- second$results[[name]]
    expect_equal(capture.output(print(old)), second$printed[[name]])
    expect_identical(plot(old), old)
    expect_true(all(names(old) %in% names(fresh[[name]])))
  }
  old <- second$results$map
  expect_equal(max(as.matrix(old, "statistic"), na.rm = TRUE), with(
    as.data.frame(old), max(statistic[lengths(variables) == 2])
  ))
  expect_equal(names(as.data.frame(fresh$map))[1:7], names(as.data.frame(old)))
})

test_that("results saved with commit 252faee print, plot and convert", {
  pdf(NULL)
  on.exit(dev.off())
  third <- readRDS(test_path("v3.rds"))
  fresh <- suppressWarnings(third_release_programs())
  for (name in names(third$results)) {
    old <- third$results[[name]]
    expect_equal(capture.output(print(old)), third$printed[[name]])
    expect_identical(plot(old), old)
    expect_true(all(names(old) %in% names(fresh[[name]])))
  }
  old <- as.data.frame(third$results$series)
  expect_equal(names(as.data.frame(fresh$series))[seq_along(old)], names(old))
  expect_equal(as.matrix(third$results$series, "lag")["X1", "X2"], old$lag[
    vapply(old$variables, identical, NA, c("X1", "X2"))
  ])
})
