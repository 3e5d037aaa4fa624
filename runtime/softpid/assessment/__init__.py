"""From a recorded trend to how well its loop did."""
