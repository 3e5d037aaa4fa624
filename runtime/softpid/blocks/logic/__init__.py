"""The logic half of a PLC. True is 1, and any number but 0 counts as true."""
