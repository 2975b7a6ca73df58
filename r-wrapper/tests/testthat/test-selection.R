made_table <- function() {
  set.seed(1)
  table <- data.frame(matrix(rnorm(4000), 400), g = sample(letters[1:4], 400, TRUE))
  table$copy <- table$X3 + rnorm(400, sd = 0.3)
  table$y <- table$X1 * table$X2 + table$X3 + 2 * (table$g == "b") + rnorm(400, sd = 0.5)
  table
}

test_that("a formula, a pipe and a target choose the same columns", {
  needs_python()
  table <- made_table()
  found <- seeded(select_features(y ~ ., table))
  expect_setequal(found$features, c("X1", "X2", "X3", "g"))
  rows <- as.data.frame(found)
  expect_equal(rows$partners[[match("X1", rows$feature)]], "X2")
  expect_equal(rows$stands.in.for[[match("X3", rows$feature)]], "copy")
  expect_equal(seeded(table |> select_features(y ~ .)), found)
  expect_equal(as.data.frame(seeded(select_features(table, target = "y"))), rows)
  expect_equal(as.data.frame(seeded(select_features(table[-13], table$y))), rows)
  expect_output(print(found), "Selected 4 of 12 columns for y")
  expect_output(print(select_features(table, "g")), "columns for g")
  expect_equal(broom::tidy(found)$feature, found$features)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(plot(found), found)
})

test_that("the options reach the search", {
  needs_python()
  table <- transform(made_table(), w = runif(400, 1, 2), unit = rep(1:40, 10))
  expect_setequal(select_features(y ~ . | X3 + g, table)$features, c("X1", "X2"))
  weighted <- select_features(y ~ ., table, weights = w, clusters = ~unit, n.features = 6)
  expect_length(setdiff(weighted$features, c("w", "unit")), 6)
  expect_length(select_features(X9 ~ X1 + X2, table, alpha = 0.001)$features, 0)
  expect_error(select_features(Ozone ~ ., airquality), "na.rm = TRUE")
  expect_equal(select_features(Ozone ~ ., airquality, na.rm = TRUE, subset = Month > 5)$n, 90)
  expect_warning(select_features(y ~ ., transform(table, leak = exp(y))), "'leak' alone explains")
})
