needs_python()
set.seed(5)
table <- data.frame(id = 1:400, a = rnorm(400), c = rnorm(400), one = 1)
table$b <- table$a^2 + rnorm(400)
table$same <- factor(table$a * table$c > 0)

dependence_map <- function(...) {
  quietly <- function(w) if (startsWith(w$message, "Skipped")) invokeRestart("muffleWarning")
  withCallingHandlers(nmhsic::dependence_map(...), warning = quietly)
}

test_that("the map prints, converts and plots", {
  found <- dependence_map(table, order = 3)
  expect_named(found$skipped, c("id", "one"))
  expect_output(print(found), "1 of 6 pairs.*a & b.*a & c & same.*Skipped \\(constant\\): one")
  frame <- as.data.frame(found)
  expect_named(
    frame,
    c(
      "variables", "strength", "p.value", "adjusted.p.value", "n", "log.p.value", "statistic",
      "correlation", "shape", "strength_low", "strength_high", "lag", "suspect", "is.bound"
    )
  )
  expect_equal(frame$adjusted.p.value, p.adjust(frame$p.value, "holm"))
  pair <- which(vapply(frame$variables, identical, logical(1), c("a", "b")))
  expect_equal(frame$statistic[pair], 400 * dhsic(table$a, table$b)$dHSIC, tolerance = 0.01)
  expect_true(isSymmetric(as.matrix(found)))
  expect_equal(as.matrix(found)["b", "a"], frame$strength[pair])
  expect_equal(as.matrix(found, "p.value")["a", "b"], frame$p.value[pair])
  pdf(NULL)
  on.exit(dev.off())
  expect_identical(plot(found), found)
})

test_that("targets, gaps and groups work", {
  table$b[1:30] <- NA
  expect_error(dependence_map(table), "na.rm = TRUE")
  expect_silent(found <- dependence_map(table, target = 2, correction = "BH", na.rm = TRUE))
  frame <- as.data.frame(found)
  expect_equal(frame$variables[[1]], c("a", "b"))
  expect_equal(frame$n, c(370, 400, 400))
  expect_equal(frame$adjusted.p.value, p.adjust(frame$p.value, "BH"))
  pdf(NULL)
  on.exit(dev.off())
  expect_identical(plot(found), found)

  within <- dependence_map(table[c("a", "c")], groups = table$same)
  expect_lt(as.data.frame(within)$p.value, 1e-10)
  expect_error(dependence_map(table, target = "z"), "'z' is not among the columns")
})

test_that("pairs have a direction, a shape and an interval, and ordered factors use their order", {
  table$down <- -table$a + rnorm(400)
  table$grade <- cut(table$a, 4, labels = c("low", "fair", "good", "best"), ordered_result = TRUE)
  found <- dependence_map(table)
  shapes <- as.matrix(found, "shape")
  against_a <- unname(shapes["a", c("b", "down", "grade", "c")])
  expect_equal(against_a, c("curved", "falling", "rising", NA))
  numbers <- data.matrix(table[c("a", "b", "down", "grade")])
  correlations <- as.matrix(found, "correlation")
  errors <- correlations[colnames(numbers), colnames(numbers)] - cor(numbers, method = "spearman")
  expect_lt(max(abs(errors)), 0.01)
  expect_true(is.na(correlations["a", "same"]))
  expect_true(with(as.data.frame(found), all(strength_low <= strength & strength < strength_high)))
  expect_output(print(found), "a & down +[0-9.]+ +falling +-0")
  pdf(NULL)
  on.exit(dev.off())
  expect_identical(plot(found, reorder = FALSE), found)

  test <- nmhsic.test(table$grade, table$down)
  expect_equal(test$shape, "falling")
  expect_equal(test$correlation, correlations["grade", "down"])
  expect_output(print(test), "found: .*shape: falling")
})

test_that("the partial map takes a formula, names or values", {
  table <- data.frame(z = rnorm(1000), other = rnorm(1000))
  table[c("a", "b", "c")] <- sin(2 * table$z) + matrix(rnorm(3000), 1000)
  table$b <- table$b - table$c / 2
  frames <- lapply(
    expression(
      dependence_map(~ . - other | z, data = table), dependence_map(~ a + b + c | z, table),
      dependence_map(table[-2], given = "z"), dependence_map(table[3:5], given = table$z)
    ),
    function(call) {
      set.seed(1)
      as.data.frame(eval(call))
    }
  )
  for (frame in frames[-1]) expect_equal(frame, frames[[1]])
  expect_equal(frames[[1]]$shape, c("falling", NA, NA))
  test <- conditional.test(b ~ c | z, table)
  expect_equal(test$strength, frames[[1]]$strength[1], tolerance = 0.05)
  expect_output(print(test), "after a finer one: the finding stands")
  expect_null(conditional.test(b ~ c | z, table, refine = FALSE)$refinement)
})

test_that("`top` keeps the strongest pairs", {
  whole <- as.data.frame(seeded(dependence_map(mtcars, time = FALSE)))
  found <- seeded(dependence_map(mtcars, time = FALSE, top = 3))
  expect_equal(as.data.frame(found)$strength, whole$strength[1:3])
  expect_output(print(found), "the strongest 3 of 55 pairs")
  expect_equal(dim(as.matrix(found)), rep(length(found$names), 2))
})
