"""The layouts of statistical offices and databases, turned into one row for each observation.

Each module has a function that takes a table and what else its file held, and returns None for a
file that is not of its kind.
"""
