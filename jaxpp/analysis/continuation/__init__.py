"""Following equilibria and cycles through a parameter, and their bifurcations."""
