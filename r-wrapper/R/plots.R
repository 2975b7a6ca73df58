# Base-graphics pictures of a test, a graph, a ranking and a map.

fill_colour <- "#9dbcd4"
accent_colour <- "#b2182b"
muted_colour <- "#555555"

# Calls a plotting function, with the user's arguments in place of any defaults of the same name.
draw <- function(f, defaults, ...) {
  chosen <- list(...)
  do.call(f, c(defaults[!names(defaults) %in% setdiff(names(chosen), "")], chosen), quote = TRUE)
}

chosen_colour <- function(..., col = fill_colour) col

#' @export
plot.nmhsic_test <- function(x, main = NULL, ...) {
  if (is.null(main)) {
    main <- paste0(toString(x$data.name, width = 45), "\np = ", format(x$p.value, digits = 3))
  }
  if (!is.null(x[["parts"]])) {
    plot_parts(x$parts, x$alpha, main, ...)
    return(invisible(x))
  }
  bins <- null_bins(x)
  edges <- bins$edges
  position <- min(x$statistic, max(edges) + 2 * diff(range(edges)))
  observed <- paste0(
    "observed, ", format(x$statistic, digits = 3), if (position < x$statistic) " (off the scale)"
  )
  draw(plot, list(
    x = range(edges, position), y = c(0, 1.3 * max(bins$heights)),
    type = "n", bty = "l", xlab = "statistic", ylab = "density", main = main
  ), ...)
  fill <- chosen_colour(...)
  graphics::rect(edges[-length(edges)], 0, edges[-1], bins$heights, col = fill, border = fill)
  colours <- c(muted_colour, accent_colour)
  graphics::segments(c(x$crit.value, position), 0, y1 = max(bins$heights), col = colours, lty = 2:1)
  graphics::legend("topright", c("critical value", observed), col = colours, lty = 2:1, bty = "n")
  invisible(x)
}

plot_parts <- function(parts, alpha, main, ...) {
  lengths <- rev(-parts$log.p.value / log(10))
  margins <- graphics::par(mar = c(5, 11, 4, 1))
  on.exit(graphics::par(margins))
  draw(graphics::barplot, list(
    lengths,
    names.arg = rev(parts$part), horiz = TRUE, las = 1, col = fill_colour, border = NA,
    xlim = c(0, 1.1 * max(lengths, -2 * log10(alpha))), main = main,
    xlab = paste0("-log10 p, allowing for all parts (dashed: level ", alpha, ")")
  ), ...)
  graphics::abline(v = -log10(alpha), col = muted_colour, lty = 2)
}

null_bins <- function(test) {
  if (!is.null(attr(test, "law"))) return(call_python("density", attr(test, "law")))
  if (is.null(test$resamples)) fail("This test is trivial, so it has no null distribution.")
  bins <- graphics::hist(test$resamples, breaks = 40, plot = FALSE)
  list(edges = bins$breaks, heights = bins$density)
}

#' @export
plot.nmhsic_graph <- function(x, main = attr(x, "verdict"), ...) {
  at <- attr(x, "positions")
  margins <- graphics::par(mar = c(1, 1, 3, 1))
  on.exit(graphics::par(margins))
  draw(plot, list(
    c(-1.4, 1.4), c(min(at[, 2]) - 0.2, 1.2),
    type = "n", axes = FALSE, xlab = "", ylab = "", main = main
  ), ...)
  padding <- graphics::strheight("M")
  half <- cbind(graphics::strwidth(paste0(x$nodes, "MM")) / 2, 1.2 * padding)
  parent <- match(x$edges$parent, x$nodes)
  child <- match(x$edges$child, x$nodes)
  step <- at[child, , drop = FALSE] - at[parent, , drop = FALSE]
  # An arrow stops where it meets the child's box.
  share <- pmin(half[child, 1] / abs(step[, 1]), half[child, 2] / abs(step[, 2]))
  tip <- at[child, , drop = FALSE] - share * step
  is_undecided <- is_unoriented(x)
  for (i in seq_along(parent)) {
    graphics::arrows(
      at[parent[i], 1], at[parent[i], 2], tip[i, 1], tip[i, 2], 0.1 * !is_undecided[i], 20,
      col = muted_colour, lty = 1 + is_undecided[i]
    )
  }
  if (any(is_undecided)) {
    graphics::legend("bottomleft", "undecided", col = muted_colour, lty = 2, bty = "n")
  }
  if (length(x$stability)) {
    beside <- at[parent, , drop = FALSE] + 0.4 * step
    graphics::text(beside, labels = sprintf("%.0f%%", 100 * x$stability), pos = 4, cex = 0.8)
  }
  low <- at - half
  high <- at + half
  graphics::rect(low[, 1], low[, 2], high[, 1], high[, 2], col = chosen_colour(...), border = NA)
  graphics::text(at, labels = x$nodes)
  invisible(x)
}

#' @export
plot.nmhsic_ranking <- function(x, ...) {
  exponents <- as.data.frame(x)$log.p.value / log(10)
  level <- x$best$test$alpha
  # The scale is nearly linear at the level, where decisions are made, and compressed far below.
  squeeze <- function(exponent) asinh(exponent / 2)
  draw(plot, list(
    squeeze(exponents),
    ylim = squeeze(range(exponents, 0, log10(level), -2)), pch = 16, col = "#2166ac", bty = "l",
    yaxt = "n", xlab = "graph, by rank", ylab = "p-value"
  ), ...)
  ticks <- -c(0, 1, 2, 3, 5, 10, 30, 10^(2:8))
  labels <- lapply(ticks, function(tick) if (tick == 0) 1 else bquote(10^.(tick)))
  graphics::axis(2, squeeze(ticks), as.expression(labels), las = 1)
  graphics::abline(h = squeeze(log10(level)), col = accent_colour, lty = 2)
  graphics::legend("bottomleft", paste("level", level), col = accent_colour, lty = 2, bty = "n")
  invisible(x)
}

#' @export
plot.nmhsic_map <- function(x, main = NULL, ..., reorder = TRUE) {
  if (is.null(main)) {
    given <- if (length(attr(x, "given"))) paste("\nGiven", toString(attr(x, "given"), width = 50))
    main <- paste0("Grey: not significant at level ", x$alpha, given)
  }
  table <- attr(x, "table")
  # A map that an earlier release saved lacks some columns.
  table[setdiff(c("shape", "lag", "suspect", "strength_low", "strength_high"), names(table))] <- NA
  shown <- `attr<-`(x, "table", table)
  order <- if (reorder) attr(x, "order") else sort(attr(x, "order"))
  if (is.null(x$target)) {
    plot_strengths(shown, order, main, ...)
  } else {
    plot_against_target(shown, main, ...)
  }
  invisible(x)
}

# Each scale runs from weak to strong. The last serves other shapes and unordered categories.
direction_colours <- list(
  rising = c("#fdd9c4", "#d6604d", "#67001f"),
  falling = c("#cfe4f5", "#4393c3", "#053061"),
  other = c("#d3eecd", "#41ab5d", "#00441b")
)
direction_of <- function(shapes) match(shapes, c("rising", "falling"), nomatch = 3)

plot_strengths <- function(x, order, main, ..., col = NULL) {
  count <- length(order)
  square <- function(values) as.matrix(x, values)[order, rev(order)]
  strengths <- square("strength")
  shapes <- square("shape")
  labels <- shortened(x$names[order])
  size <- min(0.9, 20 / count)
  size <- fitting_size(labels, size)
  margin <- label_inches(labels, size)
  margins <- graphics::par(mai = c(margin, margin, 0.8, 1.3))
  on.exit(graphics::par(margins))
  colours <- vapply(direction_colours, function(x) grDevices::colorRampPalette(x)(51), rep("", 51))
  if (!is.null(col)) colours[] <- grDevices::colorRampPalette(col)(51)
  shade <- 51 * (direction_of(shapes) - 1) + 1 + round(50 * strengths)
  draw(graphics::image, list(
    seq_len(count), seq_len(count), ifelse(square("adjusted.p.value") <= x$alpha, shade, 0),
    breaks = seq(-0.5, length(colours) + 0.5), col = c("#e3e3e3", colours),
    axes = FALSE, xlab = "", ylab = "", main = main
  ), ...)
  graphics::mtext(labels, 1, 0.3, at = seq_len(count), las = 2, cex = size)
  graphics::mtext(rev(labels), 2, 0.3, at = seq_len(count), las = 2, cex = size)
  marks <- c(rising = "/", falling = "\\", curved = "U", spread = "<>", other = "*", within = "w")
  if (count <= 40) {
    ink <- ifelse(strengths > 0.55, "white", "black")
    lags <- square("lag") * (square("adjusted.p.value") <= x$alpha)
    signs <- paste0(
      ifelse(is.na(shapes), "", marks[as.character(shapes)]),
      ifelse(lags %in% c(0, NA), "", sprintf("%+d", -lags)),
      ifelse(square("suspect") %in% 1, "?", "")
    )
    if (count <= 12) {
      is_shown <- !is.na(square("p.value"))
      signs <- trimws(paste0(signs, "\n", ifelse(is_shown, sprintf("%.2f", strengths), "")))
    }
    cell <- min(graphics::par("pin")) / count
    graphics::text(row(shapes), col(shapes), signs, col = ink, cex = min(size, 2.1 * cell))
    notes <- c("+k: the row leads by k steps", "?: the rows' order could explain it")
    is_used <- c(any(lags != 0, na.rm = TRUE), any(square("suspect") %in% 1))
    graphics::mtext(paste(notes[is_used], collapse = "   "), cex = 0.8)
  }
  directions <- rep(c("rising", "falling", "other"), each = 3)
  key <- graphics::legend(
    count + 0.5, count + 0.5, paste(directions, c("1", "0.5", "0.1")),
    fill = colours[c(51, 26, 6), ], title = "strength", bty = "n", xpd = TRUE, cex = 0.8
  )
  if (count <= 40 && any(found <- names(marks) %in% shapes)) {
    graphics::legend(
      count + 0.5, key$rect$top - key$rect$h, paste(marks, names(marks))[found],
      bty = "n", xpd = TRUE, cex = 0.8
    )
  }
}

plot_against_target <- function(x, main, ...) {
  table <- as.data.frame(x)
  table <- table[rev(seq_len(min(nrow(table), 30))), ]
  labels <- shortened(vapply(table$variables, function(x) paste(x[-1], collapse = " & "), ""))
  labels <- ifelse(is.na(table$shape), labels, paste0(labels, " (", table$shape, ")"))
  is_lagged <- table$adjusted.p.value <= x$alpha & !table$lag %in% c(0, NA)
  lead <- sprintf(" (%s by %d)", ifelse(table$lag > 0, "trails", "leads"), abs(table$lag))
  labels <- paste0(labels, ifelse(is_lagged, lead, ""), ifelse(table$suspect %in% TRUE, " (?)", ""))
  size <- fitting_size(labels, 0.8)
  margins <- graphics::par(mai = c(1.3, label_inches(labels, size), 0.8, 0.2))
  on.exit(graphics::par(margins))
  colours <- vapply(direction_colours, `[`, "", 2)
  places <- draw(graphics::barplot, list(
    table$strength,
    names.arg = labels, horiz = TRUE, las = 1, cex.names = size, border = NA,
    col = ifelse(table$adjusted.p.value <= x$alpha, colours[direction_of(table$shape)], "#c8c8c8"),
    xlim = c(0, max(table$strength, table$strength_high, 0.01, na.rm = TRUE)), mgp = c(2.2, 0.6, 0),
    xlab = paste0("strength against ", shortened(x$target), ", with its interval"), main = main
  ), ...)
  graphics::segments(as.numeric(table$strength_low), places, as.numeric(table$strength_high))
  graphics::legend(
    graphics::grconvertX(0.5, "nfc"), graphics::grconvertY(0, "nfc"), names(colours),
    fill = colours, horiz = TRUE, xjust = 0.5, yjust = 0, bty = "n", xpd = NA, cex = 0.8
  )
}

# Long names tend to differ at their ends.
shortened <- function(labels) {
  ends <- paste0(substr(labels, 1, 12), "...", substring(labels, nchar(labels) - 12))
  ifelse(nchar(labels) > 28, ends, labels)
}

# Shrinks a size of text until these labels fit in their margin.
fitting_size <- function(labels, size) {
  room <- 0.4 * min(graphics::par("fin")) - 0.25
  min(size, 0.95 * room / max(graphics::strwidth(labels, "inches")))
}

# Returns the width of a margin that holds these labels, but at most 40% of the figure.
label_inches <- function(labels, size) {
  min(0.25 + max(graphics::strwidth(labels, "inches", size)), 0.4 * min(graphics::par("fin")))
}
