library(deSolve)

prevalence_bootstrap <- function(given) {
  survey <- read.csv("miners.csv")
  ages <- c(20, seq(22.5, 62.5, 5))
  slope <- function(age, p, theta) {
    list((1 - p) * (exp(theta[1] + theta[2] * age) - exp(-9.3 + 0.092 * age) * p / (1 + p)))
  }
  prevalence <- function(theta) ode(0, ages, slope, theta, rtol = 1e-7, atol = 1e-10)[-1, 2]

  # Searching in units of the standard errors, with the correlation removed, is optim's best case.
  search <- function(cases, start, root) {
    loss <- function(z) {
      p <- pmin(pmax(prevalence(start + root %*% z), 1e-12), 1 - 1e-12)
      -sum(dbinom(cases, survey$n, p, log = TRUE))
    }
    list(theta = drop(start + root %*% optim(c(0, 0), loss, method = "BFGS")$par), loss = loss)
  }
  rough <- diag(c(0.01, 0.0002))
  first <- search(survey$cases, c(-8, 0.08), rough)
  root <- rough %*% t(chol(solve(optimHess(solve(rough, first$theta - c(-8, 0.08)), first$loss))))
  estimate <- search(survey$cases, first$theta, root)$theta
  fitted <- prevalence(estimate)

  function() {
    set.seed(1)
    draws <- replicate(
      given$replicates, search(rbinom(nrow(survey), survey$n, fitted), estimate, root)$theta
    )
    list(estimate = estimate, se = apply(draws, 1, sd), count = given$replicates)
  }
}
