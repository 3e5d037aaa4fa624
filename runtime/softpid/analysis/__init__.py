"""Margins, stability and controllability, with exact dead time."""
