"""Saving results and loading them again. `series` reads tables of measurements."""
