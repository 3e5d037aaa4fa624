"""The PID loop."""
