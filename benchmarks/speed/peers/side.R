# Runs one side in R, as side.py does in Python: Rscript side.R FILE FUNCTION SETTINGS once|repeated
arguments <- commandArgs(trailingOnly = TRUE)

read <- function(path) data.table::fread(path, data.table = FALSE)

# For each transition, the rows at risk of it, with its `event` marked.
by_transition <- function(episodes, moves) {
  lapply(strsplit(moves, "->"), function(move) {
    rows <- episodes[episodes$from == move[1], ]
    rows$event <- as.integer(rows$to == move[2])
    rows
  })
}

as_lexis <- function(episodes) {
  states <- setdiff(unique(c(episodes$from, episodes$to)), "")
  last <- ifelse(episodes$to == "", episodes$from, episodes$to)
  Epi::Lexis(entry = list(age = episodes$start), exit = list(age = episodes$stop), id = episodes$id,
             entry.status = factor(episodes$from, states), exit.status = factor(last, states),
             notes = FALSE, tol = 0)
}

suppressMessages(source(arguments[1]))
work <- get(arguments[2])(jsonlite::fromJSON(arguments[3]))
seconds <- Inf
for (k in seq_len(if (arguments[4] == "repeated") 5 else 1)) {
  start <- Sys.time()
  answers <- work()
  seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs"))
  if (k > 1 && seconds > 1) break
}
found <- list(seconds = seconds, answers = answers)
cat(jsonlite::toJSON(found, digits = NA, auto_unbox = TRUE, na = "null"), "\n")
