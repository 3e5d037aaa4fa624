"""From a config to a compiled scan, and its memory."""
