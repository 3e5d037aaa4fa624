"""A config's loops as linear systems."""
