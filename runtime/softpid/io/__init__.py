"""Inputs and outputs of a live run, whatever their protocol."""
