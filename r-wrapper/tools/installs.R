# Each way to install, from a clone with symbolic links and from one without, must leave
# install_nmhsic() sources that pip can build. `check.R` covers the tarball of a clone with links.

run <- function(command, ...) stopifnot(system2(command, shQuote(c(...))) == 0)
r <- function(...) run(file.path(R.home("bin"), "R"), "CMD", ...)
files <- system2("git", c("ls-files", "--cached", "--others", "--exclude-standard"), stdout = TRUE)
python <- Sys.which(Sys.getenv("PYTHON", "python3"))

# A repository of the files as they are now, whether or not they are committed.
origin <- file.path(tempdir(), "origin")
dir.create(origin)
run("cp", "--parents", "--no-dereference", "--preserve=mode", files[file.exists(files)], origin)
setwd(tempdir())
git <- function(...) run("git", "-c", "user.name=test", "-c", "user.email=test@test.invalid", ...)
git("init", "--quiet", origin)
git("-C", origin, "add", ".")
git("-C", origin, "commit", "--quiet", "--message", "Test")
git("clone", "--quiet", "--config", "core.symlinks=false", origin, "plain")
stopifnot(!dir.exists("plain/r-wrapper/inst/python/nmhsic"))

from_git <- function(library, has_links) {
  Sys.setenv(GIT_CONFIG_COUNT = 1, GIT_CONFIG_KEY_0 = "core.symlinks")
  Sys.setenv(GIT_CONFIG_VALUE_0 = has_links)
  url <- paste0("file://", origin)
  remotes::install_git(
    url, "r-wrapper",
    git = "external", lib = library, dependencies = FALSE, force = TRUE, quiet = TRUE
  )
}
ways <- list(
  "a clone without links" = function(library) r("INSTALL", "-l", library, "plain/r-wrapper"),
  "its tarball" = function(library) {
    run("sh", "-c", "cd plain/r-wrapper && Rscript bootstrap.R")
    r("build", "--no-build-vignettes", "plain/r-wrapper")
    r("INSTALL", "-l", library, Sys.glob("nmhsic_*.tar.gz"))
  },
  "remotes" = function(library) from_git(library, "true"),
  "remotes without links" = function(library) from_git(library, "false")
)
for (way in names(ways)) {
  dir.create(library <- tempfile())
  ways[[way]](library)
  package <- loadNamespace("nmhsic", lib.loc = library)
  requirement <- package$python_requirement(NULL, NULL)
  package$hide_system_libraries()
  run(python, "-m", "pip", "install", "--quiet", "--no-deps", "--target", way, requirement)
  stopifnot(file.exists(file.path(way, "nmhsic", "_r", "bridge.py")))
  unloadNamespace("nmhsic")
  message("Installed from ", way, ".")
}
