"""Alarms and trips, for any block that has them."""
