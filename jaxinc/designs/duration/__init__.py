"""The duration of disease, from a register whose cases are followed until death."""
