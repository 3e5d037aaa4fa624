"""Instruments: inputs, transmitters and valves."""
