"""Bifurcations in two parameters: their curves, the points on those, and the regions between."""
