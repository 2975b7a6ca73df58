needs_python()

confounded <- function(n = 400) {
  set.seed(1)
  z <- rnorm(n)
  site <- sample(c("north", "south"), n, replace = TRUE)
  effect <- sin(2 * z) + (site == "north")
  data.frame(x = effect + rnorm(n) / 2, y = effect + rnorm(n) / 2, z = z, site = site)
}

seeded <- function(call) {
  set.seed(2)
  call
}

test_that("the formula, vectors and a list ask the same question", {
  table <- confounded()
  result <- seeded(conditional.test(x ~ y | z + site, data = table))
  expect_s3_class(result, "htest")
  expect_gt(result$p.value, 0.01)
  expect_equal(result$given, c("z", "site"))
  expect_output(print(result), "conditional independence.*x, y given z, site")
  others <- list(
    seeded(conditional.test(table$x, table$y, table[3:4])),
    seeded(conditional.test(table[1:2], given = table[3:4])),
    seeded(conditional.test(~ x + y | ., table))
  )
  for (item in others) expect_equal(item$p.value, result$p.value)
  expect_lt(conditional.test(x ~ y | z, data = table)$p.value, 1e-6)
})

test_that("nothing given is the joint test, and a factor is groups", {
  table <- confounded(100)
  expect_equal(
    seeded(conditional.test(x ~ z, data = table))$statistic,
    seeded(nmhsic.test(table$x, table$z))$statistic
  )
  expect_equal(
    seeded(conditional.test(x ~ z | site, data = table))$p.value,
    seeded(nmhsic.test(table$x, table$z, groups = table$site))$p.value
  )
})

test_that("missing values, doubts and mistakes reach the user", {
  expect_error(conditional.test(Ozone ~ Wind | Temp, data = airquality), "'Ozone' in 37.*na.rm")
  result <- conditional.test(Ozone ~ Wind | Temp, data = airquality, na.rm = TRUE)
  expect_equal(result$n.dropped, 37)
  table <- confounded()
  expect_warning(conditional.test(I(2 * z) ~ y | z, data = table), "a function of the given")
  expect_error(conditional.test(x ~ z | z, data = table), "'z' is both tested and given")
  expect_error(conditional.test(table$x, given = table$z), "Give `y` too")
})

test_that("pcalg's hook takes positions, and survives Python forgetting the table", {
  statistics <- pcalg_suffstat(confounded())
  expect_equal(names(formals(pcalg_test)), c("x", "y", "S", "suffStat"))
  expect_lte(pcalg_test(1L, 2L, integer(0), statistics), 0.001)
  expect_lt(pcalg_test(1, 2, 3, statistics), 1e-6)
  p.value <- pcalg_test(1, 2, c(3, 4), statistics)
  expect_gt(p.value, 0.01)
  for (i in 1:3) pcalg_suffstat(iris)
  expect_equal(pcalg_test(2, 1, 4:3, unserialize(serialize(statistics, NULL))), p.value)
  expect_error(pcalg_test(1, 5, NULL, statistics), "beyond the table's 4")
  expect_error(pcalg_test(1, 2, NULL, iris), "pcalg_suffstat")
})

test_that("groups are one more given category", {
  data <- data.frame(z = rnorm(400), site = rep(1:20, 20))
  data$x <- data$z + data$site + rnorm(400)
  data$y <- data$z - data$site %% 3 + rnorm(400)
  grouped <- seeded(conditional.test(x ~ y | z, data = data, groups = site))
  as_factor <- seeded(conditional.test(x ~ y | z + factor(site), data = data))
  expect_equal(grouped$p.value, as_factor$p.value)
})
