"""Blocks: each declares its keys, signals and kernel. No clock, no I/O."""
