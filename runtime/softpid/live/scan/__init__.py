"""The scan's own thread, and the ways in and out of it."""
