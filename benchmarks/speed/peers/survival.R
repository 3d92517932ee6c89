# Choosing each transition's rows and marking its events is left out of the compiled time.
library(survival)

banded_rates <- function(tables, cuts, weight = NULL) {
  unlist(lapply(tables, function(rows) {
    own <- weight[rows$id]
    counts <- pyears(Surv(stop - start, event) ~ tcut(start, cuts), rows, weights = own, scale = 1)
    as.vector(counts$event / counts$pyears)
  }))
}

multistate_rates <- function(given) {
  tables <- by_transition(read("episodes.csv"), given$moves)
  function() list(rate = banded_rates(tables, given$cuts))
}

multistate_bootstrap <- function(given) {
  tables <- by_transition(read("episodes.csv"), given$moves)
  rate <- banded_rates(tables, given$cuts)
  function() {
    set.seed(1)
    draws <- replicate(given$replicates, banded_rates(tables, given$cuts, rpois(given$people, 1)))
    list(rate = rate, se = apply(draws, 1, sd), count = given$replicates)
  }
}

multistate_covariate <- function(given) {
  tables <- by_transition(read("episodes.csv"), given$moves)
  effect <- function(rows) {
    bands <- survSplit(Surv(start, stop, event) ~ bmi, rows, cut = given$cuts, episode = "band")
    fit <- glm(event ~ factor(band) + bmi + offset(log(stop - start)), poisson, bands,
               model = FALSE, y = FALSE)
    c(coef(fit)[["bmi"]], sqrt(vcov(fit)["bmi", "bmi"]))
  }
  function() {
    effects <- sapply(tables, effect)
    list(ratio = exp(effects[1, ]), se_of_log = effects[2, ])
  }
}

multistate_states <- function(given) {
  rows <- read("episodes.csv")
  rows$from <- factor(rows$from, given$states)
  rows$to <- factor(rows$to, c("", given$states[-1]), c("censored", given$states[-1]))
  function() {
    fit <- survfit(Surv(start, stop, to) ~ 1, rows, id = id, istate = from, timefix = FALSE,
                   start.time = given$start, p0 = c(1, 0, 0, 0))
    found <- summary(fit, given$ages)
    list(probability = as.vector(found$pstate), se = as.vector(found$std.err), within = 0.05)
  }
}

cohort_product_limit <- function(given) {
  cases <- read("cases.csv")
  function() {
    fit <- survfit(Surv(backward, backward + forward, event) ~ 1, cases, timefix = FALSE)
    list(estimate = summary(fit, given$times)$surv)
  }
}
