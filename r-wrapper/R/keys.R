# The arguments that say how the rows belong together, which are called keys here.

key_names <- c("groups", "time", "clusters", "weights", "strata", "counts")

# Returns the keys of the calling function, as its user spelled them.
spelled_keys <- function(names = key_names, frame = parent.frame()) {
  spelled <- function(name) do.call(substitute, list(as.name(name), frame))
  lapply(stats::setNames(nm = names), spelled)
}

# Returns the `variables` and the `keys` of a call without a formula. `collect` makes variables of
# the `table`, which may be NULL if they came one by one.
read_keys <- function(collect, keys, table = NULL) {
  unpacked <- unpack(table)
  variables <- collect(unpacked$data)
  inputs <- take_named(variables, with_own_keys(keys, unpacked))
  inputs$variables <- inputs$variables[!names(inputs$variables) %in% unpacked$taken]
  with_times(inputs, if (is_series(table)) list(table))
}

# A key that names columns, in text or in a formula, gets their values. They are then not tested.
take_named <- function(variables, keys) {
  keys <- Filter(Negate(is.null), keys)
  n <- if (length(variables)) NROW(variables[[1]]) else 0
  taken <- character()
  for (argument in names(keys)) {
    key <- keys[[argument]]
    if (inherits(key, "formula")) {
      columns <- as.list(stats::model.frame(key, variables, na.action = stats::na.pass))
      taken <- c(taken, all.vars(key))
    } else if (is.character(key) && length(key) <= length(variables) && length(key) != n) {
      columns <- named_columns(variables, key, argument)
      taken <- c(taken, key)
    } else {
      next
    }
    if (!argument %in% c("given", "target")) { # reports print the names of those two
      columns <- if (length(columns) > 1) list2DF(columns) else columns[[1]]
    }
    keys[[argument]] <- columns
  }
  list(variables = variables[!names(variables) %in% taken], keys = keys)
}

named_columns <- function(variables, names, argument) {
  if (length(unknown <- setdiff(names, names(variables)))) {
    columns <- first_names(variables)
    fail("`", argument, "` '", unknown[1], "' is not among the columns: ", columns, ".")
  }
  variables[names]
}

# With `time = TRUE`, a ts or zoo object supplies its own times.
with_times <- function(inputs, tables) {
  if (!isTRUE(inputs$keys$time)) return(inputs)
  series <- Filter(is_series, c(tables, inputs$variables))
  if (length(series)) {
    times <- stats::time(with_methods(series[[1]]))
    inputs$keys$time <- if (is_date(times)) times else as.double(times)
  }
  inputs
}

is_series <- function(x) inherits(x, c("ts", "zoo"))

is_date <- function(x) inherits(x, c("Date", "POSIXt"))

encode_keys <- function(keys) {
  encode <- function(x, argument) {
    if (argument == "given") return(if (length(x)) encode_table(x))
    if (isTRUE(x) || isFALSE(x)) return(x)
    # Unlike other dates, the times keep their calendar.
    if (argument == "time" && is_date(x)) return(`class<-`(with_local_clock(x), "nmhsic_dates"))
    encode_variable(x, argument)
  }
  Map(encode, keys, names(keys))
}

# Returns the seconds since 1970, and for times of day also what the local clock shows.
with_local_clock <- function(x) {
  if (!inherits(x, "POSIXt")) return(list(without_units(x)))
  local <- as.POSIXlt(x)
  seconds <- 3600 * local$hour + 60 * local$min + local$sec
  list(without_units(x), without_units(as.Date(local)) + seconds)
}

# Returns the keys and the given columns as one flat list.
key_columns <- function(keys) c(keys[names(keys) != "given"], keys$given)
