"""Reading users' tables: files, columns, numbers, age labels and dates. No JAX here."""
