# The arguments that say how the rows belong together: `groups`, `time`, `clusters` and `given`.

# Returns the `variables` and the `keys` of a call without a formula. `table` is the argument that
# the variables came from.
read_keys <- function(variables, keys, table = NULL) {
  with_times(take_named(variables, keys), if (is_series(table)) list(table))
}

# A key that names columns gets their values, and those columns are then not tested.
take_named <- function(variables, keys) {
  keys <- Filter(Negate(is.null), keys)
  n <- if (length(variables)) NROW(variables[[1]]) else 0
  names_columns <- function(x) is.character(x) && length(x) <= length(variables) && length(x) != n
  taken <- Filter(names_columns, keys)
  for (argument in names(taken)) {
    if (length(unknown <- setdiff(taken[[argument]], names(variables)))) {
      fail(
        "`", argument, "` '", unknown[1], "' is not among the columns: ",
        first_names(variables), "."
      )
    }
    columns <- variables[taken[[argument]]]
    if (argument != "given") columns <- if (length(columns) > 1) list2DF(columns) else columns[[1]]
    keys[[argument]] <- columns
  }
  list(variables = variables[!names(variables) %in% unlist(taken)], keys = keys)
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
