"""Tables too large for memory, in one file or many, as parts that each hold whole people."""
