"""Stability: the roots of a linearised model, and what they say."""
