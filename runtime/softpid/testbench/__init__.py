"""`softpid test`: scenarios, run against a controller and judged. Start at `bench.py`."""
