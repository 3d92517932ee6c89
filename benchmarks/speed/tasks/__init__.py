"""One file for each task. Its name is also that of the function in each peer's adapter."""
