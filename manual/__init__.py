"""The tools behind the manual. They are no part of the package."""
