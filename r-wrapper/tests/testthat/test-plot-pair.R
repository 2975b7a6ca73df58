needs_python()

test_that("the picture of a pair shows where the rows gather, also after saving", {
  set.seed(1)
  d <- data.frame(z = rnorm(2000), a = rnorm(2000))
  d <- transform(d, x = z + a, y = z - a + rnorm(2000) / 2)[c("z", "x", "y")]
  saveRDS(dependence_map(d, given = "z"), file <- tempfile())
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  ratios <- plot_pair(readRDS(file), "x", "y")
  expect_gt(ratios[1, ncol(ratios)], 3)
  expect_lt(ratios[1, 1], 0.5)
  expect_equal(plot_pair(readRDS(file), "y", "x"), t(ratios))
  expect_error(plot_pair(readRDS(file), "x", "w"), "does not hold 'w'")
  expect_error(plot_pair(`attr<-`(readRDS(file), "pickled", NULL), "x", "y"), "again")
})

test_that("dates are labelled as dates", {
  set.seed(1)
  d <- data.frame(day = as.Date("2020-01-01") + sample(300), y = rnorm(300))
  map <- dependence_map(d)
  picture <- call_python("pair_picture", list(pickled = attr(map, "pickled"), a = "day", b = "y"))
  expect_equal(picture$labels[[1]][1], "2020-01-02")
})

test_that("pcalg gets NA for columns that are never present together", {
  set.seed(1)
  d <- data.frame(a = c(rnorm(50), rep(NA, 50)), b = c(rep(NA, 50), rnorm(50)), c = rnorm(100))
  statistics <- pcalg_suffstat(d, na.rm = TRUE)
  expect_warning(p.value <- pcalg_test(1, 2, NULL, statistics), "0 rows are complete")
  expect_identical(p.value, NA_real_)
  expect_gt(pcalg_test(1, 3, NULL, statistics), 0)
})
