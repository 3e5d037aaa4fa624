"""Commands to a running system, and the states that it shows."""
