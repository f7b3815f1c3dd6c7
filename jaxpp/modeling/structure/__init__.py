"""Roles, groups and conserved totals, read from a model's traced program.

`graph` turns the program into scalar operations. `limits` follows zeros and signs through them,
`siphons` finds the sets whose common zero is invariant, and `totals` what is conserved. `probes`
samples the equations, which can only refute. `derive` puts these together.
"""
