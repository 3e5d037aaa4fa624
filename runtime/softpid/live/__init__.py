"""A config on the wall clock: its session, and its safe state."""
