"""Equilibria in every face of the state space, by Newton's method from many starts."""
