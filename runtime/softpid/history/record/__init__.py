"""Follow a live run into its history file."""
