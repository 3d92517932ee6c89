"""jaxinc beside its peers, and how its time and memory grow: python -m benchmarks.speed

A file in tasks/ makes the data, does jaxinc's side, and says what must agree. A file in peers/ does
one peer's side of each task that it can do. Every side runs in a process of its own.

A side is a function of the task's settings. It reads its files and returns the work, a function
that gives a dict of answers. Only the work counts as compiled time.
"""
