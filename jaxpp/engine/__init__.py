"""Running a function of one member on many: in lanes or blocks, on threads, devices and workers.

`system` holds the equations as the solver sees them, and `stepping` moves one member.
"""
