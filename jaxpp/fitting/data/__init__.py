"""Series of observations: their clocks, replicates and treatments."""
