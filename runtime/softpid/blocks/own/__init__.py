"""Blocks and controllers from a user's own Python file."""
