"""Populations that are noisy in themselves: a filter, and what follows from it."""
