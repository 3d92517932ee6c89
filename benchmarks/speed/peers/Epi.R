library(Epi)

multistate_rates <- function(given) {
  lexis <- as_lexis(read("episodes.csv"))
  function() {
    split <- splitLexis(lexis, given$cuts, "age")
    band <- timeBand(split, "age", "factor")
    counts <- table(band, split$lex.Cst, split$lex.Xst)
    time <- tapply(split$lex.dur, list(band, split$lex.Cst), sum)
    rate <- sapply(strsplit(given$moves, "->"), function(move) {
      counts[, move[1], move[2]] / time[, move[1]]
    })
    list(rate = as.vector(rate[!grepl("Inf", levels(band)), ]))
  }
}
