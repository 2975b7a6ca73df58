#' Set up the Python side
#'
#' Makes a Python environment that holds the matching Python package and the version of rpy2
#' that suits this R. Run it once, and again after updating nmhsic or R.
#'
#' The environment lives in `tools::R_user_dir("nmhsic")`. If the variable `RETICULATE_PYTHON`
#' names another, or Python is already running, that one is used as it is instead.
#'
#' @param source A folder, wheel or git URL (`"git+https://..."`) of the Python package. By
#'   default, the sources that came with this R package.
#' @param python The Python, 3.10 or newer, from which to make the environment.
#' @param extras Extras of the Python package, such as `"cuda12"` for `device = "cupy"`.
#' @return The path of the environment's Python, invisibly.
#' @examples
#' \dontrun{
#' install_nmhsic()
#' }
#' @export
install_nmhsic <- function(source = NULL, python = Sys.which("python3"), extras = character()) {
  requirement <- python_requirement(source, extras)
  restore <- hide_system_libraries()
  on.exit(restore())
  is_recent <- "import sys; sys.exit(sys.version_info < (3, 10))"
  if (!nzchar(Sys.which(python)) || system2(python, c("-c", shQuote(is_recent))) != 0) {
    fail("nmhsic needs Python 3.10 or newer. Install it, and give its path as `python`.")
  }
  run <- function(command, ...) {
    # rpy2 is compiled against the R that R_HOME names.
    if (system2(command, shQuote(c(...)), env = paste0("R_HOME=", shQuote(R.home()))) != 0) {
      fail(
        "Setting up Python failed; see the output above. ",
        "On Debian it needs python3-venv, python3-dev and r-base-dev."
      )
    }
  }
  run(python, "-m", "venv", "--clear", dirname(dirname(managed_python())))
  run(managed_python(), "-m", "pip", "install", "--quiet", requirement, rpy2_requirement())
  if (!requireNamespace("reticulate", quietly = TRUE)) utils::install.packages("reticulate")
  if (nzchar(Sys.getenv("RETICULATE_PYTHON"))) {
    message("RETICULATE_PYTHON is set, and takes precedence over the new environment.")
  } else if (.Call(C_python_is_running)) {
    message("Python is already running. Restart R to use the new environment.")
  }
  invisible(managed_python())
}

# The project is on no registry, where its bare name could be a stranger's package.
python_requirement <- function(source, extras) {
  suffix <- if (length(extras)) paste0("[", paste(extras, collapse = ","), "]") else ""
  if (is.null(source)) {
    copy <- tempfile() # pip builds in place, and the library may be read-only
    dir.create(copy)
    file.copy(bundled_sources(), copy, recursive = TRUE, copy.mode = FALSE)
    source <- file.path(copy, "python")
  }
  if (startsWith(source, "git+")) {
    return(if (length(extras)) paste0("nmhsic", suffix, " @ ", source) else source)
  }
  if (!file.exists(source)) {
    fail("`source` must be an existing path or a \"git+\" URL, not '", source, "'.")
  }
  paste0(normalizePath(source), suffix)
}

# R puts the system's library folders first on LD_LIBRARY_PATH. A Python from pyenv or conda would
# then load the system's libpython instead of its own. Returns a function that undoes the change.
hide_system_libraries <- function() {
  before <- Sys.getenv("LD_LIBRARY_PATH")
  if (!nzchar(before)) return(invisible)
  folders <- strsplit(before, ":", fixed = TRUE)[[1]]
  is_system <- grepl("^(/usr)?/lib(64|/[^/]+-linux-gnu)?/?$", folders)
  Sys.setenv(LD_LIBRARY_PATH = paste(folders[!is_system], collapse = ":"))
  function() Sys.setenv(LD_LIBRARY_PATH = before)
}

bundled_sources <- function() system.file("python", package = "nmhsic", mustWork = TRUE)

managed_python <- function() file.path(tools::R_user_dir("nmhsic"), "venv", "bin", "python")

# rpy2 3.6 calls R_getVar, which came with R 4.5.
rpy2_requirement <- function(version = getRversion()) {
  if (version >= "4.5.0") "rpy2>=3.6.2,<3.7" else "rpy2==3.5.17"
}
