"""Linear systems with dead time. It knows nothing of configs."""
