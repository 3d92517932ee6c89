library(etm)

multistate_states <- function(given) {
  episodes <- read("episodes.csv")
  rows <- with(episodes, data.frame(id, entry = start, exit = stop, from, to))
  rows$to[rows$to == ""] <- "censored"
  allowed <- outer(given$states, given$states, function(a, b) paste0(a, "->", b) %in% given$moves)
  function() {
    fit <- etm(rows, given$states, allowed, "censored", s = given$start, t = max(given$ages))
    moves <- paste(given$states[1], given$states)
    list(
      probability = as.vector(sapply(moves, function(move) trprob(fit, move, given$ages))),
      se = sqrt(as.vector(sapply(moves, function(move) trcov(fit, move, given$ages))))
    )
  }
}
