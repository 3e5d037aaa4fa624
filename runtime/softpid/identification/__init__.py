"""From a recorded trend to a model."""
