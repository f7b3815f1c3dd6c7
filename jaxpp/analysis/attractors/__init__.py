"""Attractors across starts and parameters: basins, regime maps and orbit diagrams."""
