"""Start a run from where the last one left off."""
