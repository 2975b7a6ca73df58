#' Draw where two columns depart from independence
#'
#' Both columns are cut into bands. A cell is red if it holds more rows than independence would put
#' there, and blue if it holds fewer. With `time` the picture shows the innovations, with `given`
#' what is left of each ordered column, and with `weights` the population.
#'
#' @param map A result of [dependence_map()].
#' @param a,b The names of the columns that go across and upwards.
#' @param ... Further arguments for [graphics::image()], such as `main`.
#' @return Invisibly, the matrix of each cell's rows over those expected.
#' @examplesIf nmhsic:::python_is_ready()
#' plot_pair(dependence_map(quakes), "depth", "long")
#' @export
plot_pair <- function(map, a, b, ...) {
  if (!inherits(map, "nmhsic_map")) fail("`map` must be a result of dependence_map().")
  if (is.null(attr(map, "pickled"))) {
    fail("This map was saved without its pairs' counts. Run dependence_map() again.")
  }
  if (!all(vapply(list(a, b), function(x) is.character(x) && length(x) == 1, TRUE))) {
    fail("`a` and `b` must each be the name of one column.")
  }
  picture <- call_python(
    "pair_picture", list(pickled = attr(map, "pickled"), a = as_text(a), b = as_text(b))
  )
  limit <- picture$limit
  is_crowded <- sum(nchar(picture$labels[[1]])) > 50
  below <- if (is_crowded) label_inches(picture$labels[[1]], 0.8) else 0.45
  beside <- label_inches(picture$labels[[2]], 0.8)
  title <- strsplit(picture$title, "\n")[[1]]
  margins <- graphics::par(mai = c(below + 0.35, beside + 0.35, 0.2 * length(title) + 0.2, 1.1))
  on.exit(graphics::par(margins))
  colours <- grDevices::hcl.colors(51, "RdBu", rev = TRUE)
  draw(graphics::image, list(
    0:nrow(picture$ratios), 0:ncol(picture$ratios), pmin(pmax(picture$ratios, -limit), limit),
    zlim = c(-limit, limit), col = colours, axes = FALSE, xlab = "", ylab = "",
    main = picture$title, cex.main = 0.85, font.main = 1
  ), ...)
  line <- graphics::par("csi")
  for (side in 1:2) {
    graphics::axis(
      side, picture$ticks[[side]], picture$labels[[side]],
      las = if (side == 1 && !is_crowded) 1 else 2, cex.axis = 0.8, mgp = c(3, 0.7, 0), gap.axis = 0
    )
    graphics::mtext(picture$names[[side]], side, c(below, beside)[side] / line + 0.2)
  }
  dots <- which(picture$is_notable > 0, arr.ind = TRUE)
  ink <- ifelse(abs(picture$ratios[dots]) > 0.6 * limit, "white", "black")
  graphics::points(dots - 0.5, pch = 20, cex = 0.4, col = ink)
  graphics::legend(
    nrow(picture$ratios), ncol(picture$ratios), sprintf("%.3gx", 2^(limit * 2:-2 / 2)),
    fill = colours[c(51, 38, 26, 14, 1)], title = "rows over\nexpected", bty = "n", xpd = TRUE,
    cex = 0.8
  )
  invisible(2^picture$ratios)
}
