"""What the sample rate does to a loop."""
