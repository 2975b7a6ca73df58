if (!requireNamespace("survey", quietly = TRUE)) unavailable("survey is not installed")
needs_python()

survey_data <- function(name) {
  tables <- new.env()
  utils::data(list = c("nhanes", "api"), package = "survey", envir = tables)
  tables[[name]]
}

nhanes_design <- function(rows) {
  survey::svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = rows)
}

test_that("a design is its weights, strata and clusters", {
  nhanes <- survey_data("nhanes")
  design <- nhanes_design(nhanes)
  test <- seeded(nmhsic.test(~ HI_CHOL + RIAGENDR, design, na.rm = TRUE))
  by_hand <- seeded(nmhsic.test(
    ~ HI_CHOL + RIAGENDR, nhanes,
    weights = WTMEC2YR, strata = "SDMVSTRA", clusters = ~SDMVPSU, na.action = na.omit
  ))
  expect_equal(test$p.value, by_hand$p.value, tolerance = 1e-3)
  expect_equal(test$design.df, survey::degf(design))
  theirs <- survey::svychisq(~ HI_CHOL + RIAGENDR, design)$p.value
  expect_equal(log(test$p.value), unname(log(theirs)), tolerance = 0.1)
  expect_output(print(test), "effective rows, 31 clusters, 15 strata, 16 degrees of freedom")
  map <- dependence_map(design, na.rm = TRUE)
  expect_setequal(map$names, c("HI_CHOL", "race", "agecat", "RIAGENDR"))
  given <- conditional.test(HI_CHOL ~ RIAGENDR | agecat, design, na.rm = TRUE)
  expect_equal(given$design.df, 16)
})

test_that("a subset stays in its design, however it is taken", {
  nhanes <- survey_data("nhanes")
  design <- nhanes_design(nhanes)
  part <- subset(design, race == 4 & agecat == "(59,Inf]")
  test <- seeded(nmhsic.test(~ HI_CHOL + RIAGENDR, part, na.rm = TRUE))
  same <- seeded(nmhsic.test(
    ~ HI_CHOL + RIAGENDR, design,
    subset = race == 4 & agecat == "(59,Inf]", na.rm = TRUE
  ))
  # subset() forgets the one stratum in which no row is left, but no cluster of the others.
  expect_equal(c(test$design.df, same$design.df), c(15, 16))
  expect_lt(survey::degf(part), 15)
  expect_equal(test[c("p.value", "parameter")], same[c("p.value", "parameter")], tolerance = 0.01)
})

test_that("designs that cannot be honoured are refused by name", {
  design <- survey::svydesign(~1, strata = ~stype, weights = ~pw, data = survey_data("apistrat"))
  expect_equal(nmhsic.test(~ api00 + meals, design)$design.df, 197)
  expect_error(nmhsic.test(~ api00 + meals, survey::as.svrepdesign(design)), "replicate weights")
  expect_error(nmhsic.test(~ api00 + meals, design, weights = pw), "its own `weights`")
})

test_that("a table is its repeated rows", {
  needs_python()
  cells <- as.data.frame(UCBAdmissions)
  rows <- cells[rep(seq_len(nrow(cells)), cells$Freq), 1:3]
  expected <- seeded(conditional.test(Admit ~ Gender | Dept, rows, time = FALSE))$p.value
  expect_equal(seeded(conditional.test(Admit ~ Gender | Dept, UCBAdmissions))$p.value, expected)
  expect_equal(seeded(conditional.test(UCBAdmissions, given = "Dept"))$p.value, expected)
  by_counts <- seeded(conditional.test(Admit ~ Gender | Dept, cells, counts = Freq))
  expect_equal(by_counts$p.value, expected)
  expect_equal(nmhsic.test(xtabs(Freq ~ Admit + Gender, cells))$parameter, c(n = 4526))
  expect_equal(as.data.frame(dependence_map(UCBAdmissions * 1e5))$n, rep(4526e5, 3))
})
