"""How observations scatter about a model: `interface`, and a file for each kind of noise."""
