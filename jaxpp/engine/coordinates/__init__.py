"""The variables that the solver moves: logarithms of densities, and the totals of groups."""
