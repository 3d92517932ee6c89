"""File formats: from bytes to named columns."""
