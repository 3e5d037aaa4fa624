"""A config run over many values of its numbers."""
