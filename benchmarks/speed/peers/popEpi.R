library(popEpi)

multistate_rates <- function(given) {
  lexis <- as_lexis(read("episodes.csv"))
  function() {
    split <- splitMulti(lexis, age = given$cuts)
    cells <- aggre(split, by = list(age, lex.Cst), type = "full")
    rate <- unlist(lapply(strsplit(given$moves, "->"), function(move) {
      own <- cells[cells$lex.Cst == move[1], ]
      own[[paste0("from", move[1], "to", move[2])]] / own$pyrs
    }))
    list(rate = rate)
  }
}
