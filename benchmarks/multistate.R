# R's side of multistate.py: Rscript multistate.R FILE pyears|glm [once]
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
episodes <- read.csv(arguments[1], colClasses = c(from = "character", to = "character"))
cuts <- seq(50, 110, 5)
moves <- unique(episodes[episodes$to != "", c("from", "to")])
# Choosing each state's rows and marking the events is left out of the timings.
tables <- Map(function(from, to) {
  rows <- episodes[episodes$from == from, ]
  data.frame(start = rows$start, stop = rows$stop, time = rows$stop - rows$start,
             event = as.integer(rows$to == to), bmi = rows$bmi)
}, moves$from, moves$to)
names(tables) <- paste0(moves$from, "->", moves$to)

rates <- function(rows) {
  counts <- pyears(Surv(time, event) ~ tcut(start, cuts), rows, scale = 1)
  as.vector(counts$event / counts$pyears)
}
effect <- function(rows) {
  bands <- survSplit(Surv(start, stop, event) ~ bmi, rows, cut = cuts, episode = "band")
  fit <- glm(event ~ factor(band) + bmi + offset(log(stop - start)), poisson, bands,
             model = FALSE, y = FALSE)
  c(coef(fit)[["bmi"]], sqrt(vcov(fit)["bmi", "bmi"]))
}

work <- if (arguments[2] == "pyears") rates else effect
repeats <- if (arguments[2] == "pyears" && length(arguments) < 3) 5 else 1
seconds <- Inf
for (k in seq_len(repeats)) {
  seconds <- min(seconds, system.time(answers <- lapply(tables, work))[["elapsed"]])
}
cat(jsonlite::toJSON(list(seconds = seconds, answers = answers), digits = NA, auto_unbox = TRUE))
