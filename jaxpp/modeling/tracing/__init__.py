"""Tools for traced JAX programs. They know nothing of models."""
