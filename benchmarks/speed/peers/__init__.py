"""One adapter for each peer, in its best ordinary usage. None of them uses jaxinc."""
