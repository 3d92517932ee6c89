"""The public models: a table in, arrays for a likelihood, named quantities out."""
