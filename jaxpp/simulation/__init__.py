"""Trajectories: `solve` for one member, `simulate` and `summarize` for many, and the store."""
