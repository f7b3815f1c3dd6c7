"""Noise, as increments of the state between solves of the drift."""
