"""The blocks of `[block.NAME]` tables."""
