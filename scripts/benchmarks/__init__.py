"""The parts of scripts/benchmark.py. Each is a function that prints its own rows."""
