"""The reader of measurements, as ecologists save them.

A file becomes a grid of cells (`grids`), a table is found in it (`tables`), and its columns become
times (`time_columns`, `clock`), values (`measurements`) and series (`assembly`).
What is ambiguous is refused, with the option to give.
"""
