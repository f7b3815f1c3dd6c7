"""Expressions and model files: reading them without running them, and writing a model as one."""
