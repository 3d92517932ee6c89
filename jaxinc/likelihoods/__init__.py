"""Pure JAX log-likelihoods and nonparametric maximisers, one design to a file. Arrays only."""
