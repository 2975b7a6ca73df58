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
