"""A register of cases only: everyone who fell ill within a window of years, and nobody else."""
