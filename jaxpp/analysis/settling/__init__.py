"""Following members until it is clear what they settle on, and who survives there.

`thresholds` holds every number that decides it.
"""
