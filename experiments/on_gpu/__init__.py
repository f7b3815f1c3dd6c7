"""The checks and timings for whoever has a GPU."""
