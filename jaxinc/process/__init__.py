"""What rates imply: prevalence, state probabilities and simulated lives."""
