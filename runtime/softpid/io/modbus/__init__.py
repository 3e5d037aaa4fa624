"""Modbus TCP and RTU. pymodbus makes and reads the frames; when they are sent is decided here."""
