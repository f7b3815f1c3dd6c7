"""The questions that are asked of a model, one folder each.

Each folder builds on those before it: equilibria, exponents, settling, cycles, attractors,
permanence, continuation. `forcing` tells all of them how a model depends on time.
"""
