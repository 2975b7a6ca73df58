# Data that says for itself how its rows belong together: contingency tables, survey designs and
# grouped data frames.

# Returns the `data` as a plain table, and any `keys` that came with it.
unpack <- function(data) {
  if (inherits(data, c("table", "ftable"))) return(unpack_table(as.table(data)))
  if (inherits(data, c("survey.design", "svyrep.design", "svyimputationList"))) {
    return(unpack_design(data))
  }
  list(data = data, keys = list())
}

unpack_table <- function(table) {
  cells <- as.data.frame(table, responseName = ".counts")
  list(data = cells[-ncol(cells)], keys = list(counts = cells[[ncol(cells)]]))
}

refused_designs <- c(
  svyrep.design = "replicate weights", twophase = "two phases", twophase2 = "two phases",
  pps = "joint chances of selection (pps)", DBIsvydesign = "its data in a database",
  svyimputationList = "several imputations"
)

# The first stage's clusters are the independent units. Finite-population corrections and
# calibration would only narrow the variance, and are left out.
unpack_design <- function(design) {
  if (length(kind <- intersect(class(design), names(refused_designs)))) {
    fail(
      "This design has ", refused_designs[[kind[1]]], ", which nmhsic cannot honour. Pass one ",
      "from svydesign(), with clusters, strata and weights."
    )
  }
  if (!inherits(design, "survey.design2")) {
    fail("A design of class ", class(design)[1], " is not supported. Make it with svydesign().")
  }
  strata <- factor(design$strata[[1]])
  psus <- as.integer(factor(paste(strata, design$cluster[[1]])))
  # subset() drops whole clusters, which must stay in the design. Rows without weight stand in.
  first_rows <- match(levels(strata), strata)
  n_present <- tabulate(strata[!duplicated(psus)], nlevels(strata))
  added <- rep(first_rows, design$fpc$sampsize[first_rows, 1] - n_present)
  rows <- c(seq_along(psus), added)
  keys <- list(
    weights = c(unname(1 / design$prob), 0 * added),
    strata = if (nlevels(strata) > 1) strata[rows],
    clusters = if (anyDuplicated(psus)) c(psus, max(psus) + seq_along(added))
  )
  list(
    data = design$variables[rows, , drop = FALSE], keys = Filter(Negate(is.null), keys),
    taken = design_columns(design)
  )
}

# Names the columns that describe the design, and so are not among those that `.` stands for.
design_columns <- function(design) {
  in_call <- as.list(design$call)[c("ids", "id", "strata", "weights", "probs", "fpc")]
  stored <- lapply(unclass(design)[c("cluster", "strata", "allprob")], names)
  unname(unlist(c(stored, lapply(in_call, all.vars))))
}

# Adds the keys that came with the data to those that the user passed.
with_own_keys <- function(keys, unpacked) {
  keys <- Filter(Negate(is.null), keys)
  own <- if (is.null(unpacked$keys$counts)) c("weights", "strata", "clusters") else "counts"
  if (length(unpacked$keys) && length(both <- intersect(names(keys), own))) {
    fail("The data brings its own `", both[1], "`, so leave that argument out.")
  }
  if (inherits(unpacked$data, "grouped_df") && !any(c("groups", "given") %in% names(keys))) {
    labels <- setdiff(names(attr(unpacked$data, "groups")), ".rows")
    caution(
      "The groups of group_by() are pooled here. To test within them, pass groups = ",
      deparse(labels), "; to pool them without this warning, call ungroup() first."
    )
  }
  c(keys, unpacked$keys)
}
