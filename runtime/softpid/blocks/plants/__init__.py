"""Plant models as blocks."""
