"""A config run as fast as it goes, with its step measures and plot."""
