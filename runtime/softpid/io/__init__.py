"""Inputs and outputs of a live run, whatever their protocol. `driver.py` is the place to start."""
