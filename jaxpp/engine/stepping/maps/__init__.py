"""Discrete generations: the stepper of a map, and that of its events."""
