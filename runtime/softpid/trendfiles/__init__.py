"""Recorded trends, however they were saved."""
