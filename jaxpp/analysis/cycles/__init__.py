"""Periodic orbits, stable or not: finding them by shooting, and their Floquet multipliers."""
