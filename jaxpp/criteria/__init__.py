"""The papers' theorems as formulas, one file per model."""
