"""How well a fit knows its unknowns, and its trajectory."""
