"""Tuning rules, the optimal tuning and autotuning."""
